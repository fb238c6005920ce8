"""Push-T (Chi et al., 2023), from states or pixels."""
