name: ifql
_target_: reform_pl.agents.IFQL
chunk: 1
expectile: 0.9
candidates: 32
