defaults:
  - _command
  - _self_

runs: runs
out: reports/latest
metric: normalized
methods: null

hydra:
  help:
    header: |
      Turn finished runs into tables, figures, summary.json and one HTML page.

        python -m reform_pl.report runs=runs/ogbench out=reports/ogbench

      runs     a folder, or several as [a,b], searched at any depth for result.json
      out      the folder to write
      metric   what to aggregate: normalized (returns, scaled within each task) or success (unscaled)
      methods  these alone, in this order, as in [reform,fql]
