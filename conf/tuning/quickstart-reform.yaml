# @package _global_
algo:
  distill: false # Decoding through so short a flow costs what distilling it would, and learns sooner.
  expectile: 0.75 # Values from the data's own actions, which the generator cannot inflate.
