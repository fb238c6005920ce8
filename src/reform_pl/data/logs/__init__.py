"""From named columns to `Transitions`: episodes, order, terminals and rewards."""
