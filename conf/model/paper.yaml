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
