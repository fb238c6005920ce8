name: antmaze-large-clean
suite: ogbench
id: antmaze-large-navigate-v0
steps: 10_000_000
q_agg: min
fql_alpha: {s: 1, m: 10, l: 100}
dsrl_bound: 1.25
horizon: null
reward: standard
