"""The video that is asked about: by its id, or by the URL of one of its parts."""

from itertools import combinations
from urllib.parse import unquote, urlsplit

from pipeline.errors import HrsError
from pipeline.traces.settings import TraceSettings
from pipeline.urls.part_names import PartNamer
from pipeline.urls.video_paths import VideoPaths

DEEPEST = 16  # folders of a path that are tried as an id


class Subject:
    """`ids` has what the job may call the video, the likeliest first.

    Without a pattern the job's own rule is unknown, so any run of the URL's folders may be the id.

    >>> Subject("https://cdn/vod/a%20b/1.ts?t=5", TraceSettings()).ids[1:6]
    ['/vod/a b/1.ts', '/vod/a b', 'vod/a b/1.ts', 'vod/a b', 'vod']
    """

    def __init__(self, name: str, naming: TraceSettings) -> None:
        self.name, self.ids, self._naming = name, [name], naming
        self.is_url = name.startswith(("/", "http://", "https://"))
        self.is_guessed = self.is_url and not (naming.video_paths or naming.video_pattern)
        if not self.is_url:
            return
        try:
            self._url = url = urlsplit(f"//{name}" if name.startswith("/") else name)
        except ValueError as error:
            raise HrsError(f"{name[:80]!r} is no URL: {error}") from None
        if self.is_guessed:
            path = unquote(url.path)
            names = path.strip("/").split("/")[-DEEPEST:]
            spans = sorted(combinations(range(len(names) + 1), 2), key=lambda s: (s[0], -s[1]))
            runs = ["/".join(names[first:end]) for first, end in spans]
            found = [path, path.rpartition("/")[0], *runs, names[-1].rpartition(".")[0]]
        else:
            paths = VideoPaths(naming.video_paths, naming.video_pattern)
            found = [paths.video_of(url.path) or paths.video_of(f"{url.path}?{url.query}") or ""]
        if naming.per_host and url.hostname:
            found = [f"{url.hostname}/{video.lstrip('/')}" for video in found if video]
        self.ids = list(dict.fromkeys([name, *filter(None, found)]))

    def part_of(self, video: str) -> str | None:
        """Return the name of the part that the URL is for, unless the cache stores slices of it."""
        if video == self.name or self._naming.slice_size not in (None, "whole"):
            return None
        namer = PartNamer(self._naming.part_query, self._naming.token_pattern)
        own = video.partition("/")[2] if self._naming.per_host else video
        return namer.name(f"{self._url.path}?{self._url.query}", own) or None
