# The eight ablations, with the data and budget of cpu-study, which has ReFORM itself: 16 runs.
#   python -m reform_pl.train -cd experiments -cn cpu-ablations hydra/launcher=joblib hydra.launcher.n_jobs=2
defaults:
  - cpu-study
  - _self_

run_dir: runs/cpu-ablations
eval:
  every: 20000

hydra:
  sweeper:
    params:
      env: cube-single-noisy
      algo: reform-u,reform-xi,reform-mlp,reform-tanh,reform-gaussian,reform-cube,reform-sphere,reform-nodistill
      seed: 0,1
