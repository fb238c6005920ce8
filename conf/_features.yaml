# What every model can make of an observation, and none does unless asked: see docs/configuration.md.
angles: []
differences: []
frame: []
points: []
vision: impala # How cameras are seen. Or keypoints, or a pretrained model's name or folder.
vision_steps: 1500
camera_nudge: 0.01
