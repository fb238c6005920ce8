"""The run folder: its config, checkpoint and result."""
