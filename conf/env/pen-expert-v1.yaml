name: pen-expert-v1
suite: d4rl
id: pen-expert-v1
steps: 500_000 # The paper gives no count.
q_agg: min
fql_alpha: {s: 300, m: 3000, l: 30000}
dsrl_bound: null
horizon: null
