# Another name for fql-m.
defaults:
  - fql-m
