name: ifql
_target_: reform_pl.agents.IFQL
expectile: 0.9
candidates: 32
