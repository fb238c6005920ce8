"""OGBench (Park et al., 2025): its environments, its files, and collecting data as it did."""
