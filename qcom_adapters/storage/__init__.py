"""State as versioned JSON: writing it, checking it, migrating it, and the checkpoint file."""
