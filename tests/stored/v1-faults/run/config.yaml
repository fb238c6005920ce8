format_version: 1
env:
  name: custom
  suite: custom
  id: null
  options: {}
  horizon: null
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
  name: bc
  _target_: reform_pl.agents.BC
  chunk: 1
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
  play: null
  angles: []
  differences: []
  frame: []
  points: []
  vision: impala
  vision_steps: 1500
  camera_nudge: 0.01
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
  path: wraps.npz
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
    tasks: null
  decimal: null
  reward: null
  cameras: null
  image_size: null
  time_axis: null
  episode_ids: null
  drop_episodes: null
  task: null
  mask: null
  repair_spikes: false
  unwrap_angles: true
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
  keep_every: 0
log:
  every: 200
steps: 3
run_dir: run
compile: false
dry_run: false
online:
  steps: 0
  updates_per_step: 1.0
  share: null
  focus: 0.0
  critics_apart: false
  bonus: 0.0
  blur: 1.0
  envs: 4
  eval_every: 10000
  timeout: 300.0
init: null
command: null
