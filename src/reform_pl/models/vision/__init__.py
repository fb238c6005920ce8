"""Seeing each frame once, so that an agent learns from cameras at the speed of states."""
