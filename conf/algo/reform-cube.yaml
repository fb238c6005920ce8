# ReFORM(cube): the cube [-1, 1]^d in place of the ball, with mirrors on its faces.
defaults:
  - reform
  - _self_

name: reform-cube
source: cube
generator_source: cube
boundary: fold
