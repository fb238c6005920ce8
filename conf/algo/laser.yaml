# Its authors use chunk=1 pessimism=0 on the noisy cube data, and chunk=1 on antmaze.
name: laser
_target_: reform_pl.agents.LASER
chunk: 5
n_step: null
skills: null
q_agg: mean
critics: 8
pessimism: 0.5
expectile: null
candidates: 1
inverse_temperature: 10.0
generator_dims: ${model.generator_dims}
generator_steps: ${model.generator_steps}
