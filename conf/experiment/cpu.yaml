# @package _global_
# IFQL on a flow from ReFORM's ball, for short tasks on a CPU. Add algo=reform for precise tasks and long ones.
defaults:
  - override /algo: ifql
  - override /model: cpu

steps: auto
algo:
  chunk: auto
data:
  fallback_episodes: 100
online:
  updates_per_step: 0.1
  share: 0.7
  focus: 0.9
  critics_apart: true
  blur: 0.2
  envs: 8
eval:
  episodes: 50
