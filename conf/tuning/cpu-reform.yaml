# @package _global_
# docs/algorithms.md gives the reasons, and says what each `auto` comes to.
steps: 8000
model:
  standardize_actions: true
  contact_features: true
  damp_echoes: true
  observation_noise: 0.05
  play: 2
  bc_steps: auto
  flow_steps: 4
  lr: 3.0e-3
  critic_lr: 2.0e-3
  discount: auto
algo:
  skills: auto
  distill: false
  q_agg: mean
  expectile: auto
  candidates: auto
  max_shift: auto
  generator_batch: 64 # Its loss goes through the whole BC flow, and the critics need more updates than it does.
