# Gaussian(xi): the BC flow starts from a Gaussian, and the noise stays in the ball that holds a fraction xi of it.
defaults:
  - reform
  - _self_

name: reform-xi
source: gaussian
xi: 0.5
