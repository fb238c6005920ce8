# ReFORM(sphere): the noise bounces off the sphere like a billiard ball.
defaults:
  - reform
  - _self_

name: reform-sphere
boundary: bounce
