# Hopper, Walker2d and HalfCheetah: env=d4rl env.id=hopper-medium-replay-v2
name: d4rl
suite: d4rl
id: hopper-medium-v2
steps: 1_000_000
q_agg: min
fql_alpha: {s: null, m: null, l: null} # None is published.
dsrl_bound: null
horizon: null
