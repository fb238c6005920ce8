name: antmaze-medium-play-v2
suite: d4rl
id: antmaze-medium-play-v2
steps: 500_000 # The paper gives no count.
q_agg: mean
fql_alpha: {s: 1, m: 10, l: 100}
dsrl_bound: null
horizon: null
