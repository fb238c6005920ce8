# Any Minari dataset with continuous actions: env.id=D4RL/door/human-v2, or data.path=FOLDER.
name: minari
suite: minari
id: null
steps: 500_000
q_agg: mean
fql_alpha: {s: null, m: null, l: null}
dsrl_bound: null
frame_stack: null
horizon: null
raw_units: true # Standardise observations, and scale rewards to at most 1.
