# @package _global_
defaults:
  - /tuning/cpu-reform@_global_
