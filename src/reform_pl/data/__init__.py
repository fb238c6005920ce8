"""From files and scripted oracles to batches on the training device."""
