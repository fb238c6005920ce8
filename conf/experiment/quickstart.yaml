# @package _global_
# With ReFORM, a robot arm learns to move a cube from noisy demonstrations, on a CPU and without a network.
defaults:
  - override /env: cube-single-noisy
  - override /model: small
  - override /device: cpu

steps: 18000
model:
  generator_dims: [64, 64]
  generator_steps: 3
  flow_steps: 3
  flow_predicts: action
  tau: 0.02
  critic_noise: 0.045
  standardize_values: true
  averaging: 0.1
data:
  source: collect
  episodes: 100
eval:
  episodes: 50
