# @package _global_
# Clone Push-T's human demonstrations on a CPU: experiment=pusht data.path=pusht_cchi_v7_replay.zarr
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
online:
  updates_per_step: 0.1
  share: 0.5
  focus: 0.95
  bonus: 30 # A near miss earns almost what a success does, and would be learned as one.
  envs: 16
  eval_every: 50000
eval:
  episodes: 200
