format_version: 1
env:
  name: custom
  suite: custom
  id: Pendulum-v1
  options: {}
  horizon: 2
  raw_units: true
  frame_stack: null
  steps: 500000
  q_agg: mean
  fql_alpha:
    s: null
    m: null
    l: null
  dsrl_bound: null
algo:
  name: reform-tanh
  _target_: reform_pl.agents.ReFORM
  chunk: 1
  q_agg: mean
  q_loss_coef: 0.1
  normalize_q_loss: false
  distill: true
  source: ball
  radius_scale: 1.0
  xi: null
  generator: flow
  generator_source: ball
  generator_dims: null
  generator_steps: null
  boundary: squash
model:
  name: small
  batch_size: 8
  generator_dims: null
  generator_steps: null
  hidden_dims:
  - 8
  - 8
  flow_steps: 2
  lr: 0.001
  max_grad_norm: 10.0
  tau: 0.01
  discount: 0.99
  standardize_observations: true
  normalize_rewards: true
device:
  accelerator: cpu
  ranks: 1
  threads: null
  precision: fp32
  cuda_graphs: true
seed: 0
task: 1
data:
  source: auto
  path: log.npz
  dir: null
  episodes: null
  seed: 0
  workers: null
  validation_share: null
  columns:
    observations: null
    actions: null
    rewards: null
    terminals: null
    timeouts: null
    episodes: null
    next_observations: null
  decimal: null
  action_low: null
  action_high: null
  url: null
  timeout: 30.0
  retries: 2
eval:
  episodes: 1
  every: 100000
  envs: null
  video: false
checkpoint:
  every: 5000
log:
  every: 200
steps: 3
run_dir: run
compile: false
dry_run: false
