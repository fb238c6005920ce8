# @package _global_
# experiment=pusht before it had settings for a critic and for practice. Runs that began with it continue with it.
defaults:
  - override /env: pusht
  - override /algo: bc
  - override /model: cpu

steps: 40000
env:
  mirror: true
algo:
  chunk: 16
model:
  hidden_dims: [256, 256, 256, 256]
  flow_steps: 8
  play: 8
  observation_noise: 0.01
  angles: [4]
  differences: [[0, 2], [1, 3]] # From the block to the disc.
  frame: [2, 3, 4] # The block's pose.
  points: [[0, 1]] # The disc.
eval:
  episodes: 200
