name: antmaze-large-clean
suite: ogbench
id: antmaze-large-navigate-v0
steps: 10_000_000
q_agg: min
