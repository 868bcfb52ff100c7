"""The error that commands show without a traceback."""

from hrs_cache.errors import HrsError

__all__ = ["HrsError"]
