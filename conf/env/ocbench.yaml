# One of OCBench's lite tasks: env.id=block-lite-single-task1-v0. It needs the ocbench extra.
name: ocbench
suite: ocbench
id: null
steps: 1_000_000
q_agg: mean
fql_alpha: {s: null, m: null, l: null}
dsrl_bound: null
frame_stack: null
horizon: null
