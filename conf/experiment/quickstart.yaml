# @package _global_
# With ReFORM, a robot arm learns to move a cube from noisy demonstrations, on a CPU and without a network.
defaults:
  - override /env: cube-single-noisy
  - override /model: small
  - override /device: cpu

steps: 10000
model:
  hidden_dims: [96, 96, 96]
  batch_size: 256
  lr: 2.0e-3
  generator_dims: [64, 64]
  generator_steps: 3
  flow_steps: 3
  flow_predicts: action
  tau: 0.03
  critic_noise: 0.045
  standardize_values: true
  averaging: 0.1
data:
  source: collect
  episodes: 100
eval:
  episodes: 50
