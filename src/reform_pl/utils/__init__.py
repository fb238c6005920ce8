"""Helpers that know nothing of learning: errors, checked settings, seeds, processes and the console."""
