"""CPU kernels that compiled updates and policies use for an MLP and for a flow's Euler loop.

They are an optimisation only. Eager updates, GPUs and exported graphs use the plain torch definitions, as does any
machine on which they cannot be built.
"""
