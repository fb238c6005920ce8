# ReFORM(Gaussian): one Gaussian for each state, squashed into the ball.
defaults:
  - reform
  - _self_

name: reform-gaussian
generator: gaussian
generator_source: gaussian
boundary: squash
