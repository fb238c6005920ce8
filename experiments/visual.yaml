# The visual manipulation table: 30 runs.
#   python -m reform_pl.train -cd experiments -cn visual
defaults:
  - train
  - _self_

run_dir: runs/visual
data:
  source: official

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: visual-cube-single-clean,visual-cube-single-noisy
      algo: reform,fql-s,fql-m,fql-l,ifql
      seed: 0,1,2
