"""The default: its plan, and the searches that the plan chooses from."""
