defaults:
  - _command
  - _log@data
  - _self_

data:
  path: ???
out: reports/inspect.png

hydra:
  help:
    header: |
      Show how a log is read: which column became what, which were ignored, its episodes and faults, and which recipe suits it.

        python -m reform_pl.inspect data.path=log.csv

      data   as for train with env=custom
      out    the plot: a .png file or a folder
