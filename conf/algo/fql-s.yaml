# FQL with a tenth of the tuned alpha.
defaults:
  - fql-m
  - _self_

name: fql-s
alpha: ${env.fql_alpha.s}
