"""From a URL or a cache key to a video, a part, a rendition and a position."""
