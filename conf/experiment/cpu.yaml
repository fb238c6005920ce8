# @package _global_
# The best recipe that we know for a CPU, for clean and noisy data alike: ReFORM, as tuning/cpu-reform.yaml sets it.
defaults:
  - override /algo: reform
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
