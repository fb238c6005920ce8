# @package _global_
# What the recipe for a CPU gives ReFORM and IFQL alike: see docs/algorithms.md.
steps: 5000
model:
  standardize_actions: true
  contact_features: true
  damp_echoes: true
  observation_noise: 0.05
  bc_steps: auto
  play: 2
  flow_steps: 4
  lr: 3.0e-3
  discount: auto
algo:
  skills: auto
  q_agg: mean
  expectile: auto
