name: dsrl
_target_: reform_pl.agents.DSRL
chunk: 1
noise_bound: ${env.dsrl_bound}
q_agg: ${env.q_agg}
target_entropy: null # -action_dim / 2
