"""Many runs as one: each operation of an update serves them all, and on CUDA the whole update is one graph."""
