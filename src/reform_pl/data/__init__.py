"""`Transitions`, and batches of them on the training device."""
