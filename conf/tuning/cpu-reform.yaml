# @package _global_
defaults:
  - _staged
  - _self_

algo:
  distill: false
  candidates: auto
  max_shift: auto
