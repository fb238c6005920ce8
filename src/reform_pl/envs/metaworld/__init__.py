"""Meta-World (Yu et al., 2019), from cameras."""
