# @package _global_
# A robot arm learns to move a cube from noisy demonstrations, on a CPU and without a network.
defaults:
  - override /env: cube-single-noisy
  - override /model: small

steps: 30000
data:
  source: collect
  episodes: 100
eval:
  episodes: 50
  every: 5000
