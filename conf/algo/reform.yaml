name: reform
_target_: reform_pl.agents.ReFORM
q_agg: ${env.q_agg}
q_loss_coef: 0.1
normalize_q_loss: false
distill: true
source: ball
radius_scale: 1.0
xi: null
generator: flow
generator_source: ball
generator_dims: null # model.hidden_dims
generator_steps: null # model.flow_steps
boundary: reflect
