# @package _global_
# The quickstart of release 0.1. Runs that began with it continue with it.
defaults:
  - override /env: cube-single-noisy
  - override /model: small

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
