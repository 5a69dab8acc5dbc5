"""The state machine: it hands out candidates, and runs the phases that a plan chooses."""
