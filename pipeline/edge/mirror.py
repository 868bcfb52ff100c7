"""The first published home of `hrs_cache.CacheMirror`, which programs still import."""

from hrs_cache import CacheMirror, Update

__all__ = ["CacheMirror", "Update"]
