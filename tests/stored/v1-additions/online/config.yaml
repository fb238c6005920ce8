format_version: 1
env:
  name: custom
  suite: custom
  id: Pendulum-v1
  options: {}
  horizon: 4
  raw_units: true
  frame_stack: null
  steps: 500000
  q_agg: mean
  fql_alpha:
    s: null
    m: null
    l: null
  dsrl_bound: null
  mirror: false
algo:
  name: ifql
  _target_: reform_pl.agents.IFQL
  chunk: 1
  q_agg: min
  critics: 2
  pessimism: 0.0
  expectile: 0.9
  candidates: 2
  source: gaussian
model:
  name: small
  batch_size: 8
  generator_dims: null
  generator_steps: null
  hidden_dims:
  - 8
  flow_steps: 2
  lr: 0.001
  max_grad_norm: 10.0
  tau: 0.01
  discount: 0.99
  standardize_observations: true
  normalize_rewards: true
  flow_predicts: velocity
  critic_dims: null
  critic_lr: null
  critic_noise: 0.0
  standardize_values: false
  averaging: 0.0
  observation_noise: 0.0
  angles: []
  differences: []
  frame: []
  points: []
  play: null
device:
  accelerator: cpu
  ranks: 1
  threads: 1
  precision: fp32
  cuda_graphs: true
seed: 0
task: 1
data:
  source: auto
  path: pendulum.npz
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
    dones: null
    success: null
    episode_starts: null
    episode_ends: null
    steps: null
    envs: null
  decimal: null
  reward: null
  cameras: null
  image_size: null
  time_axis: null
  action_low: null
  action_high: null
  url: null
  timeout: 30.0
  retries: 2
eval:
  episodes: 0
  every: 100000
  envs: null
  video: false
checkpoint:
  every: 5000
log:
  every: 200
steps: 2
run_dir: online
compile: false
dry_run: false
online:
  steps: 6
  updates_per_step: 1.0
  share: null
  envs: 1
  eval_every: 10000
  timeout: 300.0
init: null
