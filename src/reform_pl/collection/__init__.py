"""Making OGBench's datasets with its scripted oracles."""
