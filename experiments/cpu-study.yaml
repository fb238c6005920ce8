# ReFORM against its baselines, small enough for a CPU: 54 runs. See docs/results.md.
#   python -m reform_pl.train -cd experiments -cn cpu-study hydra/launcher=joblib hydra.launcher.n_jobs=2
defaults:
  - train
  - override model: small
  - _self_

run_dir: runs/cpu-study
steps: 40000
data:
  source: collect
  episodes: 200
eval:
  episodes: 50
  every: 10000

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: cube-single-noisy,cube-single-clean
      task: 2
      algo: reform,fql-s,fql-m,fql-l,ifql,dsrl,qam,rebrac,bc
      seed: 0,1,2
