# ReFORM(U): unbounded Gaussian sources, and no reflection.
defaults:
  - reform
  - _self_

name: reform-u
source: gaussian
generator_source: gaussian
boundary: none
