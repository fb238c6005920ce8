name: door-human-v1
suite: d4rl
id: door-human-v1
steps: 500_000 # The paper gives no count.
q_agg: min
fql_alpha: {s: 3000, m: 30000, l: 300000}
dsrl_bound: null
horizon: null
