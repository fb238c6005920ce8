name: scene-clean
suite: ogbench
id: scene-play-v0
steps: [2_000_000, 3_000_000, 3_000_000, 3_000_000, 3_000_000] # By task.
q_agg: mean
