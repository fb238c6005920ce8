name: cube-double-clean
suite: ogbench
id: cube-double-play-v0
steps: 2_000_000
q_agg: mean
fql_alpha: {s: 30, m: 300, l: 3000}
dsrl_bound: 1.5
horizon: null
reward: standard
