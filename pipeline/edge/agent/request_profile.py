"""What the edge's viewers ask for, so that a prefetch asks as they would."""

import re
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from urllib.parse import quote, unquote, urlsplit

from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.prefetch.playlists import UNESCAPED, Rendition
from pipeline.urls.video_paths import SLOT, path_of, pattern_of

LEAST_SHARE = 0.25  # of viewers, for a rendition to be worth a prefetch
MOST_COUNTED = 20_000
FOLDERS_TRIED = 3


class RequestProfile:
    """Counts files by their names within a video, as in `720p/index.m3u8`. Safe across threads."""

    def __init__(self, templates: Sequence[str]) -> None:
        self._templates = {one: re.compile(pattern_of(one, nested=True)) for one in templates}
        self._files: Counter[str] = Counter()
        self._headers: Counter[tuple[tuple[str, str], ...]] = Counter()
        self._entries: Counter[tuple[str, str]] = Counter()  # a template, and it with * filled in
        self._lock = threading.Lock()

    def learn(self, served: list[ServedRequest]) -> None:
        with self._lock:
            for request in served:
                path = unquote(request.target.partition("?")[0])
                if request.status < 400 and (found := self._match(path)):
                    template, match = found
                    self._files[_within_video(match)] += 1
                    self._headers[tuple(request.headers.items())] += 1
                    if "*" in template:
                        self._entries[template, _filled(template, path)] += 1
            for counts in (self._files, self._headers, self._entries):
                _prune(counts)

    def headers(self) -> dict[str, str]:
        """Return the commonest Host, Origin and so on, which may be part of the cache's key."""
        with self._lock:
            return next((dict(usual) for usual, _ in self._headers.most_common(1)), {})

    def entry_paths(self, video: str) -> Iterator[str]:
        """Yield the paths that a video may have, with the most requested folders for `*`."""
        with self._lock:
            filled = [entry for entry, _ in self._entries.most_common()]
        for template in self._templates:
            usual = [path for own, path in filled if own == template][:FOLDERS_TRIED]
            paths = usual if "*" in template else [template]
            yield from filter(None, (path_of(path, video) for path in paths if "*" not in path))

    def popular(self, renditions: Sequence[Rendition]) -> Sequence[Rendition]:
        """Return the renditions that viewers use in other videos, or else the first one."""
        found = [self._match(unquote(urlsplit(one.start[0].url).path)) for one in renditions]
        with self._lock:
            counts = [self._files[_within_video(one[1])] if one else 0 for one in found]
        least = min(LEAST_SHARE * sum(counts), max(counts, default=0))
        used = [one for one, count in zip(renditions, counts, strict=True) if count >= least]
        return used if least else renditions[:1]

    def _match(self, path: str) -> tuple[str, re.Match[str]] | None:
        matches = ((template, pattern.match(path)) for template, pattern in self._templates.items())
        return next(((template, match) for template, match in matches if match), None)


def _within_video(match: re.Match[str]) -> str:
    """Return a file's name in the form that it would have in any other video."""
    rest = match.string[match.end() :]
    # A file may be named after its video, but a short id would be found by chance: 7 in `720p`.
    return rest.replace(match[1], SLOT) if len(match[1]) > 3 else rest


def _filled(template: str, path: str) -> str:
    """Return a template with a path's own folders in place of `*`."""
    pairs = zip_longest(template.split("/"), path.split("/"))
    folders = [quote(own, UNESCAPED) if name == "*" else name for name, own in pairs]
    return "/".join(name for name in folders if name is not None)


def _prune(counts: Counter) -> None:
    """Bound the memory by dropping the rarer half. Halving the rest lets new names catch up."""
    if len(counts) > MOST_COUNTED:
        kept = counts.most_common(MOST_COUNTED // 2)
        counts.clear()
        counts.update({key: (count + 1) // 2 for key, count in kept})
