"""Which search runs when."""
