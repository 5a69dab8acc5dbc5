"""The published methods: their plan, Eq. 23, and the three sources of its slope."""
