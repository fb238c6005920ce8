# Behaviour cloning of 25 demonstrations from one camera. Add 'data.cameras=[]' run_dir=... for a policy without it. See docs/cameras.md.
#   python -m reform_pl.train -cd experiments -cn metaworld
defaults:
  - train
  - override env: metaworld
  - override experiment: cpu
  - override algo: bc
  - _self_

run_dir: runs/metaworld/${env.id}/camera/seed${seed}
steps: 4000
compile: false
data:
  source: collect

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.id: assembly,bin-picking,button-press-topdown,drawer-open,hammer
      seed: 0,1
