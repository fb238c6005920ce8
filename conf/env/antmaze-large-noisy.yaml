name: antmaze-large-noisy
suite: ogbench
id: antmaze-large-explore-v0
steps: 8_000_000
q_agg: min
