name: scene-noisy
suite: ogbench
id: scene-noisy-v0
steps: [1_000_000, 1_000_000, 2_000_000, 2_000_000, 2_000_000] # By task.
q_agg: mean
