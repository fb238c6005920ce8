"""Sources, Euler integration, boundary rules and noise generators, in plain torch."""
