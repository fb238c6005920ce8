# @package _global_
# Each update also goes through the whole flow, so fewer fit in the same time.
steps: 10000
model:
  flow_steps: 3
algo:
  critics: 2
  pessimism: 0.0
  expectile: 0.9
  candidates: 16
