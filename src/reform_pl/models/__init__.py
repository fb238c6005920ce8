"""Neural networks: flows, critics, image encoders, input normalisation, and their CPU kernels."""
