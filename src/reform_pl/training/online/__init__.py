"""Going on learning in the environment, after the offline updates."""
