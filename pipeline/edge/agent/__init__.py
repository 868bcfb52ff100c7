"""The agent: makes any cache follow the decisions, through a backend."""
