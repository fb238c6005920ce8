# The D4RL table: 180 runs.
#   python -m reform_pl.train -cd experiments -cn d4rl
defaults:
  - train
  - _self_

run_dir: runs/d4rl
data:
  source: official

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: glob([*-v1,*-v2])
      algo: reform,fql-s,fql-m,fql-l,ifql
      seed: 0,1,2
