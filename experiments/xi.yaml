# The ablation figure, left: Gaussian(xi). ReFORM and ReFORM(U) come from the ablations sweep. 15 runs.
#   python -m reform_pl.train -cd experiments -cn xi
defaults:
  - train
  - _self_

run_dir: runs/xi
data:
  source: official

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: cube-single-noisy
      task: 2
      algo: reform-xi
      algo.xi: 0.1,0.3,0.5,0.7,0.9
      seed: 0,1,2
