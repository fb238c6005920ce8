# @package _global_
defaults:
  - _staged
  - _self_

algo:
  source: ball
  candidates: 16
