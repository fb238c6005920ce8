# FQL with the alpha that its authors tuned for each environment.
name: fql-m
_target_: reform_pl.agents.FQL
chunk: 1
n_step: null
skills: null
alpha: ${env.fql_alpha.m}
q_agg: ${env.q_agg}
critics: 2
pessimism: 0.0
expectile: null
candidates: 1
normalize_q_loss: false
