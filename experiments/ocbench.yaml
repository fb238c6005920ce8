# OCBench's lite tasks. It repeats what experiment=cpu gives ReFORM there, so that IFQL gets the same.
# experiments/ocbench.sh runs it.
defaults:
  - train
  - override env: ocbench
  - override experiment: cpu
  - _self_

steps: 8000
model:
  standardize_actions: true
  contact_features: true
  damp_echoes: true
  observation_noise: 0.05
  play: 2
  bc_steps: auto
  lr: 3.0e-3
  critic_lr: 2.0e-3
  flow_steps: 4
  discount: auto
data:
  source: collect
  episodes: 500
eval:
  episodes: 100
