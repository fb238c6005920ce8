"""One training run, from settings to result."""
