# @package _global_
steps: 1200 # They fit only the reward, or for goals the relations between parts.
algo:
  name: plan
  _target_: reform_pl.agents.Plan
  chunk: auto
  parts: auto # Or each part's entries, by number or name: [[19,20,21],[drawer]]
  skill: regression # Or flow.
  skill_steps: 24000
  model_steps: 1500
