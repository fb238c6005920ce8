name: visual-cube-single-noisy
suite: ogbench
id: visual-cube-single-noisy-v0
steps: 500_000 # The paper gives no count.
q_agg: mean
fql_alpha: {s: 30, m: 300, l: 3000}
dsrl_bound: null
frame_stack: 3
horizon: null
reward: standard
