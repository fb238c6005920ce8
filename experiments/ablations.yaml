# The ablation figure, right: one part of ReFORM swapped at a time. 24 runs.
#   python -m reform_pl.train -cd experiments -cn ablations
defaults:
  - train
  - _self_

run_dir: runs/ablations
data:
  source: official

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: cube-single-noisy
      task: 2
      algo: reform,reform-u,reform-mlp,reform-tanh,reform-gaussian,reform-cube,reform-sphere,reform-nodistill
      seed: 0,1,2
