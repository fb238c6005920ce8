format_version: 1
env:
  name: custom
  suite: custom
  id: null
  options: {}
  observation_keys: null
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
  name: ifql
  _target_: reform_pl.agents.IFQL
  chunk: 5
  q_agg: mean
  critics: 2
  pessimism: 0.0
  expectile: 0.9
  candidates: 16
  source: ball
  guide: false
model:
  name: cpu
  batch_size: 8
  generator_dims:
  - 8
  generator_steps: 3
  angles: []
  differences: []
  frame: []
  points: []
  vision: impala
  vision_steps: 1500
  camera_nudge: 0.01
  hidden_dims:
  - 8
  flow_steps: 5
  lr: 0.002
  max_grad_norm: 10.0
  tau: 0.02
  discount: 0.99
  standardize_observations: true
  normalize_rewards: false
  flow_predicts: action
  critic_dims:
  - 8
  critic_lr: 0.001
  critic_noise: 0.045
  standardize_values: true
  averaging: 0.1
  observation_noise: 0.0
  play: null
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
  fallback_episodes: 100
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
    failure: null
    episode_starts: null
    episode_ends: null
    steps: null
    times: null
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
  shift: null
  first_values: null
  message_types: null
  skip_checks:
  - idle_starts
  repair_spikes: true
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
  keep_every: 2
log:
  every: 200
steps: 3
run_dir: run
compile: false
dry_run: false
online:
  steps: 0
  updates_per_step: 0.1
  share: 0.7
  focus: 0.9
  critics_apart: true
  bonus: 0.0
  blur: 0.2
  envs: 8
  eval_every: 10000
  timeout: 300.0
init: null
command:
- data.skip_checks=[idle_starts]
- env=custom
- experiment=cpu
- model.batch_size=8
- model.critic_dims=[8]
- model.generator_dims=[8]
- model.hidden_dims=[8]
