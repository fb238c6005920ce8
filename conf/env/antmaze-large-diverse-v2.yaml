name: antmaze-large-diverse-v2
suite: d4rl
id: antmaze-large-diverse-v2
steps: 500_000 # The paper gives no count.
q_agg: mean
fql_alpha: {s: 0.3, m: 3, l: 30}
dsrl_bound: null
horizon: null
