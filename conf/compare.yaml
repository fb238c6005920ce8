defaults:
  - _command
  - _self_

runs: runs
out: reports/ranking
episodes: 100
horizon: null
model_steps: null
seed: 0
data:
  path: null
plugin: null # A module to import, for an algorithm of your own.

hydra:
  help:
    header: |
      Rank policies that learned from the same log, without a simulator.

        python -m reform_pl.compare runs=runs/arm out=reports/arm

      runs         a folder that is searched at any depth, a checkpoint file, or several as [a,b]
      out          the folder for ranking.json and ranking.png
      episodes     how many of the log's starts each policy plays from
      horizon      steps in each; null is env.horizon, or else the longest logged episode, up to 200
      model_steps  updates of the models; null is 100 passes over the log, up to 15,000
      data.path    where the runs' data is now, if it has moved
