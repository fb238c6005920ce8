defaults:
  - _command
  - _self_
  - env: cube-single-noisy

episodes: 1000
rows: 1001
seed: 0
workers: null
out: null

hydra:
  help:
    header: |
      Make an OGBench dataset here: one to four cubes, scene, puzzle-3x3, puzzle-4x4 or antmaze-large.

        python -m reform_pl.collect env=scene-noisy episodes=100 out=data

      episodes   a tenth as many more go to the validation file
      rows       of each episode; the published datasets have 1,001
      seed       the same seed gives the same data, for any number of workers
      workers    null uses every core
      out        a .npz file or a folder; null is the cache that data.source=collect reads
