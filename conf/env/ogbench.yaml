# @package _global_
# Any other OGBench id: env=ogbench env.id=puzzle-3x3-play-singletask-task2-v0
env:
  name: ogbench
  suite: ogbench
  id: null
  steps: 1_000_000
  q_agg: ${published:${env.id},q_agg,mean}
  fql_alpha: # FQL's own for this world, a tenth of it, and ten times it.
    s: ${published:${env.id},fql_alpha,null,0.1}
    m: ${published:${env.id},fql_alpha,null}
    l: ${published:${env.id},fql_alpha,null,10}
  dsrl_bound: null
  frame_stack: null
  horizon: null
  reward: standard

task: null # The id's: goals, unless it has "singletask".
