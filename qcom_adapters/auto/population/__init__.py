"""The swarm, for one objective or several, and the cloud."""
