# The full results table, the performance profiles, the IQM bars and the training curves: 720 runs.
#   python -m reform_pl.train -cd experiments -cn ogbench
defaults:
  - train
  - override hydra/launcher: stacked
  - _self_

run_dir: runs/ogbench
data:
  source: official

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: antmaze-large-clean,antmaze-large-noisy,cube-single-clean,cube-single-noisy,cube-double-clean,cube-double-noisy,scene-clean,scene-noisy
      task: 1,2,3,4,5
      algo: reform,fql-s,fql-m,fql-l,ifql,dsrl
      seed: 0,1,2
