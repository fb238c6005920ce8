# @package _global_
defaults:
  - /tuning/cpu-laser@_global_
