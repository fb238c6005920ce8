# @package _global_
defaults:
  - /tuning/cpu-qc@_global_
