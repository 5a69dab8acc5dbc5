"""The searches that refine one point."""
