# For a CPU: small networks that learn in tens of thousands of updates.
defaults:
  - _self_
  - /_features@_here_

name: small
hidden_dims: [128, 128, 128]
flow_steps: 5
generator_dims: null
generator_steps: null
batch_size: 128
lr: 1.0e-3
max_grad_norm: 10.0
tau: 0.01
discount: 0.99
standardize_observations: true
normalize_rewards: ${oc.select:env.raw_units,false}
flow_predicts: velocity
critic_dims: null
critic_lr: null
critic_noise: 0.0
standardize_values: false
averaging: 0.0
observation_noise: 0.0
play: null
