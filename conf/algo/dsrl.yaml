name: dsrl
_target_: reform_pl.agents.DSRL
chunk: 1
n_step: null
skills: null
noise_bound: ${env.dsrl_bound}
q_agg: ${env.q_agg}
critics: 2
pessimism: 0.0
expectile: null
candidates: 1
target_entropy: null # -action_dim / 2
