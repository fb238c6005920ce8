name: cube-single-noisy
suite: ogbench
id: cube-single-noisy-v0
steps: 3_000_000
q_agg: mean
