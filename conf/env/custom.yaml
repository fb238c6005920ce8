# Your own data: data.path=FILE and, to evaluate, a Gymnasium env.id.
name: custom
suite: custom
id: null
options: {} # For gymnasium.make, as in +env.options.g=9.8
observation_keys: null # Of a dict of observations, in the order of a log that does not name them.
steps: 500_000
q_agg: mean
fql_alpha: {s: null, m: null, l: null}
dsrl_bound: null
frame_stack: null
horizon: null
raw_units: true # Standardise observations, and scale rewards to at most 1.
