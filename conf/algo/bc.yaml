name: bc
_target_: reform_pl.agents.BC
source: gaussian
