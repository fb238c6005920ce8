# @package _global_
algo:
  source: ball
  q_agg: mean
  candidates: 16
