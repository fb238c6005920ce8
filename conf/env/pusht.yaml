# Push-T from states, with data.path naming Diffusion Policy's demonstrations. It needs the pusht extra.
name: pusht
suite: pusht
steps: 100_000
q_agg: mean
fql_alpha: {s: null, m: null, l: null}
dsrl_bound: null
frame_stack: null
horizon: null
raw_units: true
mirror: false # Train on each demonstration's mirror image as well.
