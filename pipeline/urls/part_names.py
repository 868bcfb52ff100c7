"""A part's name, which the job, `hrs compare` and the edge's agent must all spell alike."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

from pipeline.urls.patterns import GuardedPattern

ANY = "*"  # in --part-query, every parameter
_WORD_CHARACTER = re.compile(r"[^\W_]")


class PartNamer:
    r"""A name is the decoded path after the video's id, less its tokens, then the query's
    parameters that the cache keys on, then `@` and the first byte of a slice or a range.

    >>> namer = PartNamer(["rate"], r"_w\d+")
    >>> namer.name("/vod/a/hd/media_w77_5.ts?user=1&rate=800", "a", first_byte=0)
    'hd/media_5.ts?rate=800@0'
    """

    def __init__(self, part_query: Sequence[str] = (), token_pattern: str | None = None) -> None:
        self._parameters = frozenset(part_query)
        self._token = GuardedPattern(token_pattern, "--token-pattern") if token_pattern else None

    def name(self, target: str, video: str, first_byte: int | None = None) -> str:
        """`target` is the path and query as they were requested, and `video` the decoded id."""
        path, _, query = target.partition("?")
        name = _after(unquote(self.without_tokens(path)), video).lstrip("/")
        if query and (kept := self.kept_query(query)):
            name += f"?{kept}"
        return name if first_byte is None else f"{name}@{first_byte}"

    def without_tokens(self, path: str) -> str:
        for start, end in reversed(self._token.spans(path)) if self._token else ():
            path = path[:start] + path[end:]
        return path

    def kept_query(self, query: str) -> str:
        pairs = query.split("&")
        if ANY not in self._parameters:
            pairs = [pair for pair in pairs if pair.partition("=")[0] in self._parameters]
        return "&".join(sorted(pairs))


def _after(path: str, video: str) -> str:
    """Return what follows the id: as a folder, else as whole words, else anywhere."""
    if (start := path.find(f"/{video}/")) >= 0:
        return path[start + len(video) + 1 :]
    start = first = path.find(video)
    while start >= 0:
        end = start + len(video)
        if not _WORD_CHARACTER.search(path[start - 1 : start] + path[end : end + 1]):
            return path[end:]
        start = path.find(video, start + 1)
    return path if first < 0 else path[first + len(video) :]
