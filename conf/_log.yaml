# How a log is read, for train and inspect: see docs/own-data.md.
action_low: null
action_high: null
decimal: null
reward: null
time_axis: null
cameras: null
image_size: null
episode_ids: null
drop_episodes: null
task: null
mask: null
shift: null
first_values: null
message_types: null
error_codes: null
skip_checks: null # See docs/checks.md.
repair_spikes: true
unwrap_angles: true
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
