# What every model can do, and none does unless asked: see docs/configuration.md.
standardize_actions: false
contact_features: false
damp_echoes: false
bc_steps: 0
angles: []
differences: []
frame: []
points: []
vision: impala # How cameras are seen. Or keypoints, or a pretrained model's name or folder.
vision_steps: 1500
camera_nudge: 0.01
