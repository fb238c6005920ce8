# ReFORM(MLP): one noise for each state, squashed into the ball.
defaults:
  - reform
  - _self_

name: reform-mlp
generator: mlp
boundary: squash
