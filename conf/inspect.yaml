defaults:
  - _command
  - _self_

data:
  path: ???
  action_low: null
  action_high: null
  decimal: null
  reward: null
  time_axis: null
  cameras: null
  image_size: null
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
out: reports/inspect.png

hydra:
  help:
    header: |
      Show how a log is read: which column became what, which were ignored, and its episodes.

        python -m reform_pl.inspect data.path=log.csv

      data   as for train with env=custom
      out    the plot: a .png file or a folder
