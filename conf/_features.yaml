# What every model can add to an observation, and none does unless asked: see docs/configuration.md.
angles: []
differences: []
frame: []
points: []
