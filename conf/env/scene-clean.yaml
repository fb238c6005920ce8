name: scene-clean
suite: ogbench
id: scene-play-v0
steps: [2_000_000, 3_000_000, 3_000_000, 3_000_000, 3_000_000] # By task.
q_agg: mean
fql_alpha: {s: 30, m: 300, l: 3000}
dsrl_bound: 0.75
horizon: null
reward: standard
