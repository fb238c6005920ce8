"""Datasets: reading and checking logs, `Transitions`, and the batches that are drawn from them."""
