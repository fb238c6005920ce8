# @package _global_
defaults:
  - _staged
  - _self_

algo:
  distill: false
  candidates: 8
  max_shift: 1.5
