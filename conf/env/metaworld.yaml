# Meta-World from a camera and the hand's own state: env.id=hammer. It needs the metaworld extra.
name: metaworld
suite: metaworld
id: null
steps: 100_000
q_agg: mean
fql_alpha: {s: null, m: null, l: null}
dsrl_bound: null
frame_stack: null
horizon: null
raw_units: true
