# The networks of experiment=cpu: a wide BC flow, small critics, and averaged weights.
defaults:
  - /_features@_here_
  - _self_

name: cpu
hidden_dims: [256, 256, 256]
flow_steps: 5
generator_dims: [64, 64]
generator_steps: 3
batch_size: 256
lr: 2.0e-3
max_grad_norm: 10.0
tau: 0.02
discount: 0.99
standardize_observations: true
normalize_rewards: false
flow_predicts: action
critic_dims: [128, 128, 128]
critic_lr: 1.0e-3
critic_noise: 0.045
standardize_values: true
averaging: 0.1
observation_noise: 0.0
play: null
vision: auto
