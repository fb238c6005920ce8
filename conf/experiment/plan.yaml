# @package _global_
# For long tasks on a CPU: choose the next outcome, then act to bring it about.
defaults:
  - override /algo: plan
  - override /model: small
  - override /device: cpu

compile: false # The skill takes the kernel without it, and the reward's updates are too few to repay it.
model:
  hidden_dims: [192, 192, 192, 192]
  batch_size: 256
  lr: 4.0e-3
data:
  fallback_episodes: 100
eval:
  episodes: 50
