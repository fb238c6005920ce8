defaults:
  - _self_
  - /_features@_here_

name: paper
hidden_dims: [512, 512, 512, 512]
flow_steps: 10
generator_dims: null
generator_steps: null
batch_size: 256
lr: 3.0e-4
max_grad_norm: 10.0
tau: 0.005
discount: 0.995
standardize_observations: ${oc.select:env.raw_units,false}
normalize_rewards: ${oc.select:env.raw_units,false}
flow_predicts: velocity
critic_dims: null
critic_lr: null
critic_noise: 0.0
standardize_values: false
averaging: 0.0
observation_noise: 0.0
play: null
