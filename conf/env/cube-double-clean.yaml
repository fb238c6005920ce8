name: cube-double-clean
suite: ogbench
id: cube-double-play-v0
steps: 2_000_000
q_agg: mean
