# FQL with ten times the tuned alpha.
defaults:
  - fql-m
  - _self_

name: fql-l
alpha: ${env.fql_alpha.l}
