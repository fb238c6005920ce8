name: qc
_target_: reform_pl.agents.QC
chunk: 5
n_step: null
skills: null
discount: 0.99
q_agg: mean
critics: 2
pessimism: 0.0
expectile: null
candidates: 32
target_candidates: null # As many as it acts with.
source: gaussian
