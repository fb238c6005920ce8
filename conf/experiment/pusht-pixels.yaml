# @package _global_
# experiment=pusht for a policy that is not given the block's pose, and sees images instead.
defaults:
  - override /env: pusht-pixels
  - override /algo: bc
  - override /model: cpu

steps: 30000
env:
  mirror: true
algo:
  chunk: 16
model:
  hidden_dims: [256, 256, 256, 256]
  flow_steps: 8
  play: 8
  observation_noise: 0.01
  vision_steps: 5000
  camera_nudge: 0.0 # This camera never moves, and success is a matter of half a pixel.
eval:
  episodes: 50
