"""The pieces of algo=plan: the world's parts, their events, a skill, a model of outcomes and their value."""
