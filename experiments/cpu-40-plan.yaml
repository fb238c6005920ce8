# experiment=plan on the paper's 40 tasks. Task 1 of each dataset lends its skill and model. See docs/results.md.
#   python -m reform_pl.train -cd experiments -cn cpu-40-plan task=1
#   python -m reform_pl.train -cd experiments -cn cpu-40-plan task=2,3,4,5 'init=runs/cpu-40/${env.name}-task1/plan/seed0'
defaults:
  - train
  - override experiment: plan
  - _self_

run_dir: runs/cpu-40/${env.name}-task${task}/plan/seed${seed}
data:
  source: collect
  episodes: 200

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: antmaze-large-clean,antmaze-large-noisy,cube-single-clean,cube-single-noisy,cube-double-clean,cube-double-noisy,scene-clean,scene-noisy
      task: 1,2,3,4,5
