# experiment=cpu on the paper's 40 tasks, in one night on two cores. See docs/results.md.
#   python -m reform_pl.train -cd experiments -cn cpu-40 hydra/launcher=joblib hydra.launcher.n_jobs=2
defaults:
  - train
  - override experiment: cpu
  - _self_

run_dir: runs/cpu-40
steps: 10000
data:
  source: collect
  episodes: 300

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: antmaze-large-clean,antmaze-large-noisy,cube-single-clean,cube-single-noisy,cube-double-clean,cube-double-noisy,scene-clean,scene-noisy
      task: 1,2,3,4,5
