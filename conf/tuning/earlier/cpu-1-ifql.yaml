# @package _global_
defaults:
  - /tuning/cpu-ifql@_global_
