"""OCBench, from states and on a CPU."""
