"""Ranking policies without a simulator, by playing them in models of the log."""
