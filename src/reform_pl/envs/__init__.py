"""Building and seeding simulators."""
