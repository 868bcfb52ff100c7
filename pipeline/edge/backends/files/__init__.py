"""The `files` store: the agent keeps a folder per video, and nginx serves from it."""
