defaults:
  - _command
  - _self_
  - env: cube-single-noisy

episodes: 1000
seed: 0
workers: null
out: null

hydra:
  help:
    header: |
      Make an OGBench dataset with its scripted oracles: cube-single, cube-double or scene, clean or noisy.

        python -m reform_pl.collect env=scene-noisy episodes=100 out=data

      episodes   of 1,001 rows each; a tenth as many more go to the validation file
      seed       the same seed gives the same data, for any number of workers
      workers    null uses every core
      out        a .npz file or a folder; null is the cache that data.source=collect reads
