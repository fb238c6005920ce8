# FQL with the alpha that its authors tuned for each environment.
name: fql-m
_target_: reform_pl.agents.FQL
chunk: 1
alpha: ${env.fql_alpha.m}
q_agg: ${env.q_agg}
normalize_q_loss: false
