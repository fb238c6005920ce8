# @package _global_
# Each update also goes through the whole flow, so fewer fit in the same time.
steps: 11000
model:
  flow_steps: 3
algo:
  distill: false
  expectile: 0.9
  candidates: 16
