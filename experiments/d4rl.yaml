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
      env: antmaze-large-diverse-v2,antmaze-large-play-v2,antmaze-medium-diverse-v2,antmaze-medium-play-v2,antmaze-umaze-diverse-v2,antmaze-umaze-v2,door-cloned-v1,door-expert-v1,door-human-v1,pen-cloned-v1,pen-expert-v1,pen-human-v1
      algo: reform,fql-s,fql-m,fql-l,ifql
      seed: 0,1,2
