# ReFORM(tanh): a free flow whose end point is squashed into the ball.
defaults:
  - reform
  - _self_

name: reform-tanh
boundary: squash
