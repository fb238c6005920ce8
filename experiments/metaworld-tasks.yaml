# Sixteen of the 42 Meta-World tasks that the manual did not name, in the order of random.Random(0).sample(sorted(those), 16).
tuning: [pick-place-wall, plate-slide-back, button-press, hand-insert, reach, push-wall]
held_out: [plate-slide, handle-pull, push-back, peg-unplug-side, drawer-close, sweep, button-press-wall, disassemble, push, window-open]
# All ten are also run with a textured table, sensor noise and H.264. We have studied how the first three fail there,
# so the fourth to the sixth are the ones that judge it.
