# Former meanings of an `experiment`, for runs from before a run noted its command: see training/continuing.py.
# Releases up to 8420a0c noted none, so the first change to one of their three experiments adds it here. No later one does.
experiment/earlier/cpu-1:
  defaults:
  - {override /algo: ifql}
  - {override /model: cpu}
  steps: 26000
  algo: {chunk: auto}
  online: {updates_per_step: 0.25, share: 0.5}
  eval: {episodes: 50}
experiment/earlier/cpu-2:
  defaults:
  - {override /algo: ifql}
  - {override /model: cpu}
  steps: auto
  algo: {chunk: auto}
  online: {updates_per_step: 0.1, share: 0.6, focus: 0.67, blur: 0.2, envs: 8}
  eval: {episodes: 50}
experiment/earlier/pusht-1:
  defaults:
  - {override /env: pusht}
  - {override /algo: bc}
  - {override /model: cpu}
  steps: 40000
  env: {mirror: true}
  algo: {chunk: 16}
  model:
    hidden_dims: [256, 256, 256, 256]
    flow_steps: 8
    play: 8
    observation_noise: 0.01
    angles: [4]
    differences:
    - [0, 2]
    - [1, 3]
    frame: [2, 3, 4]
    points:
    - [0, 1]
  eval: {episodes: 200}
experiment/earlier/quickstart-1:
  defaults:
  - {override /env: cube-single-noisy}
  - {override /model: small}
  steps: 40000
  model:
    generator_dims: [64, 64]
    generator_steps: 3
  data: {source: collect, episodes: 100}
  eval: {episodes: 50, every: 10000}
tuning/earlier/cpu-1-ifql:
  defaults: [/tuning/cpu-ifql@_global_]
tuning/earlier/cpu-1-laser:
  defaults: [/tuning/cpu-laser@_global_]
tuning/earlier/cpu-1-qc:
  defaults: [/tuning/cpu-qc@_global_]
tuning/earlier/cpu-1-reform:
  defaults: [/tuning/cpu-reform@_global_]
tuning/earlier/cpu-2-ifql:
  defaults: [/tuning/cpu-ifql@_global_]
tuning/earlier/cpu-2-laser:
  defaults: [/tuning/cpu-laser@_global_]
tuning/earlier/cpu-2-qc:
  defaults: [/tuning/cpu-qc@_global_]
tuning/earlier/cpu-2-reform:
  defaults: [/tuning/cpu-reform@_global_]
