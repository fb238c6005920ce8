# @package _global_
# Each update also draws four samples from the flow, so fewer fit in the same time.
steps: 9000
model:
  flow_steps: 3
algo:
  source: ball
  candidates: 16
  target_candidates: 4
