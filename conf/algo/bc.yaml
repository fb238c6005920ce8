name: bc
_target_: reform_pl.agents.BC
chunk: 1
source: gaussian
