"""The caches that the agent can drive."""
