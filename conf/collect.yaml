defaults:
  - _command
  - _self_
  - env: cube-single-noisy

episodes: 1000
rows: null
seed: 0
workers: null
out: null

hydra:
  help:
    header: |
      Make a dataset here: OCBench's lite tasks, or OGBench's cubes, scene, puzzle-3x3, puzzle-4x4 or antmaze-large.

        python -m reform_pl.collect env=scene-noisy episodes=100 out=data
        python -m reform_pl.collect env=ocbench env.id=block-lite-single-task1-v0 episodes=500

      episodes   a tenth as many more go to the validation file
      rows       of each episode of OGBench; null is the published 1,001
      seed       the same seed gives the same data, for any number of workers
      workers    null uses every core
      out        a .npz file or a folder; null is the cache that data.source=collect reads
