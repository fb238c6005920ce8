# @package _global_
# The best recipe that we know for a CPU, for clean and noisy data alike: IFQL, on a flow from ReFORM's ball.
defaults:
  - override /algo: ifql
  - override /model: cpu

steps: 26000
algo:
  chunk: auto
eval:
  episodes: 50
