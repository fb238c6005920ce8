name: pen-human-v1
suite: d4rl
id: pen-human-v1
steps: 500_000 # The paper gives no count.
q_agg: min
fql_alpha: {s: 1000, m: 10000, l: 100000}
dsrl_bound: null
horizon: null
