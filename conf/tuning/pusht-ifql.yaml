# @package _global_
steps: 12000
model:
  critic_noise: 0.003 # Success is a matter of two or three pixels.
algo:
  q_agg: mean
  candidates: 8
