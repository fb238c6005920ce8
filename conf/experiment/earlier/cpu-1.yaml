# @package _global_
# experiment=cpu before today's settings for practice. Runs that practised with it continue with it.
defaults:
  - override /algo: ifql
  - override /model: cpu

steps: 26000
algo:
  chunk: auto
online:
  updates_per_step: 0.25
  share: 0.5
eval:
  episodes: 50
