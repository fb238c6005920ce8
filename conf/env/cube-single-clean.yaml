name: cube-single-clean
suite: ogbench
id: cube-single-play-v0
steps: 2_000_000
q_agg: mean
