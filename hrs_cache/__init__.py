"""The public Python of hrs-cache: follow an edge's decisions."""

from hrs_cache.errors import HrsError
from hrs_cache.mirror import CacheMirror, Update

__all__ = ["CacheMirror", "HrsError", "Update"]
