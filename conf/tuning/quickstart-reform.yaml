# @package _global_
# Decoding through so short a flow costs what distilling it would, and learns sooner.
algo:
  distill: false
