name: cube-single-noisy
suite: ogbench
id: cube-single-noisy-v0
steps: 3_000_000
q_agg: mean
fql_alpha: {s: 30, m: 300, l: 3000}
dsrl_bound: 0.5
horizon: null
reward: standard
