defaults:
  - _command
  - _self_

out: reports/toy
steps: 6000
seed: 0
workers: null

hydra:
  help:
    header: |
      Train every method on the paper's two-dimensional example, and draw their actions over the data's support.

        python -m reform_pl.toy out=reports/toy

      out       a folder for the figures, the table and one ordinary run for each method
      workers   methods trained at a time; null uses every core
