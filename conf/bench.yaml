defaults:
  - _command
  - _self_
  - env: scene-noisy
  - algo: reform
  - model: paper
  - device: auto

parts: [eager, tuned, compile, acting]
stacks: [1, 15]
transitions: 1_000_000
rounds: 9
seconds: 1.0
updates: null
seed: 0
out: reports/bench/${algo.name}-${model.name}.json

hydra:
  help:
    header: |
      Measure updates per second through Trainer.fit against the processor's limit, compile time, memory and acting.

        python -m reform_pl.bench algo=reform model=paper
        python -m reform_pl.bench -m algo=reform,fql,ifql,dsrl model=paper,small

      env           gives the shapes and the simulator; the data is random
      parts         which measurements to make; stacked is not among the defaults
      stacks        for that part, the numbers of runs to train together
      rounds        each figure is the median of this many
      seconds       the length of a round, unless `updates` gives the total of all rounds
      out           a JSON file
