# The sensitivity to the radius of the ball. 15 runs.
#   python -m reform_pl.train -cd experiments -cn radius
defaults:
  - train
  - _self_

run_dir: runs/radius
data:
  source: official

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: cube-single-noisy
      task: 2
      algo: reform
      algo.radius_scale: 0.25,0.5,1,2,4
      seed: 0,1,2
