"""Making OGBench's datasets with its scripted oracles, and with our ant."""
