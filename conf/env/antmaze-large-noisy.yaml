name: antmaze-large-noisy
suite: ogbench
id: antmaze-large-explore-v0
steps: 8_000_000
q_agg: min
fql_alpha: {s: 1, m: 10, l: 100}
dsrl_bound: 1.25
horizon: null
reward: standard
