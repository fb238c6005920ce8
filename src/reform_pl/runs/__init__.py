"""A run's settings and its folder: from the command line to config.yaml, checkpoints and result.json."""
