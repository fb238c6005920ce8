# @package _global_
# A robot arm learns to move a cube from noisy demonstrations, on a CPU and without a network.
defaults:
  - override /env: cube-single-noisy
  - override /model: small
  - override /device: cpu

steps: 40000
# A smaller noise generator learns this task as well, and makes each update cheaper.
model:
  generator_dims: [64, 64]
  generator_steps: 3
data:
  source: collect
  episodes: 100
eval:
  episodes: 50
  every: 10000
