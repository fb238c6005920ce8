"""The networks that agents are made of, in plain torch."""
