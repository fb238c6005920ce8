name: cube-quadruple-noisy
suite: ogbench
id: cube-quadruple-noisy-v0
steps: 1_000_000
q_agg: mean
fql_alpha:
  s: ${published:${env.id},fql_alpha,null,0.1}
  m: ${published:${env.id},fql_alpha,null}
  l: ${published:${env.id},fql_alpha,null,10}
dsrl_bound: null
horizon: null
reward: standard
