"""A CPU kernel that compiled updates use in place of an MLP's layers and a flow's Euler loop.

It is an optimisation only. Eager code, GPUs and exported graphs use the plain torch definitions, as does any machine on
which the kernel cannot be built.
"""
