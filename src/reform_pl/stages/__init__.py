"""What is fitted before an agent's own updates."""
