# Push-T from 96 x 96 images, which are drawn from the logged states, and the disc's position.
defaults:
  - pusht
  - _self_

name: pusht-pixels
options: {obs_type: pixels_agent_pos}
