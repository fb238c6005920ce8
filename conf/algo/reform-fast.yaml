# ReFORM with a small noise generator. The support guarantee rests on the reflection, not on the generator's size.
defaults:
  - reform
  - _self_

name: reform-fast
generator_dims: [64, 64]
generator_steps: 3
