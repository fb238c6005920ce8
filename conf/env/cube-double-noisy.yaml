name: cube-double-noisy
suite: ogbench
id: cube-double-noisy-v0
steps: 1_000_000
q_agg: mean
