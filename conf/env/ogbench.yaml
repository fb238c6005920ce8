# @package _global_
# Any other single-task OGBench id: env=ogbench env.id=puzzle-3x3-play-singletask-task2-v0
env:
  name: ogbench
  suite: ogbench
  id: null
  steps: 1_000_000
  q_agg: mean
  fql_alpha: {s: null, m: null, l: null}
  dsrl_bound: null
  frame_stack: null
  horizon: null

task: null # The id's.
