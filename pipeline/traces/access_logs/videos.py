"""Which video a URL is for."""

import re
from contextlib import suppress
from itertools import count
from urllib.parse import unquote, unquote_to_bytes

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from operators.model.arrays import Bytes, Flags, Ints
from operators.model.compiled import compiled
from pipeline.common.swar import U
from pipeline.traces.access_logs.parsing import Urls
from pipeline.traces.arrow_text import as_bytes, contains, cut, is_ascii, lengths_of, to_buffers
from pipeline.traces.cells import map_distinct, to_numpy
from pipeline.traces.settings import TraceSettings
from pipeline.urls.patterns import GuardedPattern
from pipeline.urls.video_paths import VideoPaths

LOG_ESCAPE = re.compile(r'\\(?:x([0-9A-Fa-f]{2})|(["\\]))')
# The pieces of a pattern that mean the same to Python and to RE2, on ASCII text.
SHARED_SYNTAX = re.compile(
    r"\\[^A-Za-z0-9]|\\[dDwWb]|\[\^?(?:\\[^A-Za-z0-9]|\\[dw]|[^\\\[\]])+\]|\(\?:|\(\?P<\w+>"
    r"|\((?!\?)|(?:[*+?]|\{\d+(?:,\d*)?\})(?!\+)|[^\\\[({*+?]",
    re.ASCII,
)

USUAL_PATTERN = re.compile(r"\^?(?P<before>[\w/-]+)\(\[\^/\]\+\)(?P<slash>/?)", re.ASCII)
SLASH = ord("/")


class Pattern:
    """A Python regular expression, which Arrow runs on a whole column wherever it agrees."""

    def __init__(self, text: str) -> None:
        self._python = GuardedPattern(text, "--video-pattern")
        self.names = self._python.group_names
        self._arrow = _for_arrow(text, self._python.group_count)
        usual = USUAL_PATTERN.fullmatch(text)
        self._folder = usual and (as_bytes(usual["before"].encode()), bool(usual["slash"]))

    def groups(self, texts: pa.Array) -> pa.StructArray:
        """Return each text's groups, or its whole match if there are none; null for no match."""
        if self._folder:
            data, bounds = to_buffers(texts)
            spans = np.empty((2, len(texts)), np.int32)
            if _find_folders(data, bounds, *self._folder, spans):
                return pa.StructArray.from_arrays([cut(data, spans[0], spans[1])], ["g0"])
        if self._arrow and is_ascii(texts):
            # A match at the start needs no search, which is three times quicker.
            at_start = f"^(?:{self._arrow})"
            is_worth_trying = not pc.extract_regex(texts[:1], at_start).null_count
            found = pc.extract_regex(texts, at_start) if is_worth_trying else None
            if found is None or (found.null_count and not _is_anchored(self._arrow)):
                found = pc.extract_regex(texts, self._arrow)
            return found
        fields = [(str(n), pa.string()) for n in range(self._python.group_count or 1)]
        return map_distinct(texts, self._groups, pa.struct(fields))

    def _groups(self, text: str) -> tuple[str, ...] | None:
        match = self._python.search(text)
        return match and (match.groups("") or (match[0],))


@compiled
def _find_folders(data: Bytes, bounds: Ints, before: Bytes, has_slash: bool, spans: Ints) -> bool:
    """Match the usual pattern at the start of each text. Tell whether they all match there."""
    for row in range(len(bounds) - 1):
        start, end = bounds[row] + len(before), bounds[row + 1]
        if start >= end:
            return False
        for at in range(len(before)):
            if data[U(bounds[row] + at)] != before[at]:
                return False
        at = start
        while at < end and data[U(at)] != SLASH:
            at += 1
        if at == start or (has_slash and at == end):
            return False
        spans[0, row], spans[1, row] = start, at
    return True


def _is_anchored(text: str) -> bool:
    return text.startswith("^") and "|" not in text


def _for_arrow(text: str, groups: int) -> str | None:
    """Name every group, as Arrow demands, or return None if RE2 might read it otherwise."""
    pieces, numbers = SHARED_SYNTAX.findall(text), count()
    if "".join(pieces) != text:
        return None
    named = "".join(f"(?P<g{next(numbers)}>" if p[0] == "(" and p != "(?:" else p for p in pieces)
    named = named if groups else f"(?P<all>{named})"
    with suppress(pa.ArrowInvalid):
        pc.extract_regex(pa.array([""]), named)
        return named
    return None


class VideoFinder:
    """A URL that an `inferred` pattern does not match is read as if there were no pattern."""

    def __init__(self, settings: TraceSettings, inferred: bool = False) -> None:
        self._inferred = inferred
        self._encoding = settings.encoding or "utf-8"
        self._per_host = settings.per_host
        self.flag = "--video-pattern" if settings.video_pattern else "--video-paths"
        self._spellings = 3 if settings.video_pattern and not inferred else 1
        text = settings.video_pattern or "|".join(VideoPaths(settings.video_paths).patterns)
        self.pattern = Pattern(text) if text else None

    def find(self, urls: Urls, ignored: Flags | None) -> tuple[pa.Array, pa.Array | None]:
        """Return each URL's video, null if it has none, and the pattern's group `part`, if any.

        The `ignored` URLs have a video only if the pattern gives them one.
        """
        videos, parts = self._matched(urls, self.pattern) if self.pattern else (None, None)
        if videos is None or (self._inferred and videos.null_count):
            default = _folders(urls)
            default = default if ignored is None else pc.if_else(ignored, None, default)
            videos = default if videos is None else pc.coalesce(videos, default)
        if (escaped := contains(videos, "%") | contains(videos, "\\")).any():
            clear = map_distinct(videos.filter(escaped), self._unescape, pa.string())
            videos = pc.replace_with_mask(videos, pa.array(escaped), clear)
        if self._per_host:
            hosted = pc.binary_join_element_wise(urls.host, pc.ascii_ltrim(videos, "/"), "/")
            videos = pc.if_else(lengths_of(urls.host) > 0, hosted, videos)
        return videos, parts

    def _matched(self, urls: Urls, pattern: Pattern) -> tuple[pa.Array, pa.Array | None]:
        tried = urls.path
        groups = pattern.groups(tried)
        for spelling in range(1, self._spellings):
            if not groups.null_count:
                break
            longer = urls.spellings(spelling)
            again = to_numpy(groups.is_null()) & (lengths_of(longer) != lengths_of(tried))
            if again.any():
                found = pattern.groups(longer.filter(again))
                found = pa.StructArray.from_arrays(
                    found.flatten(), fields=list(groups.type), mask=found.is_null()
                )
                places = np.where(again, len(groups) + np.cumsum(again) - 1, np.arange(len(groups)))
                groups, tried = pa.concat_arrays([groups, found]).take(places), longer
        columns = groups.flatten()
        named = {name: columns[number - 1] for name, number in pattern.names.items()}
        part = named.get("part")
        videos, *others = [named["video"]] if "video" in named else _except(part, columns)
        for other in others:
            videos = pc.if_else(lengths_of(videos) > 0, videos, other)
        # An alternative without the group leaves the whole path to name the part.
        return videos, part and pc.if_else(lengths_of(part.fill_null("")) > 0, part, urls.path)

    def _unescape(self, text: str) -> str:
        """Undo the log's backslashes and the URL's percent signs."""
        raw = unquote_to_bytes(_with_percent_signs(text))
        try:
            return raw.decode()
        except UnicodeDecodeError:
            return raw.decode(self._encoding, "replace").encode(errors="replace").decode()


def unescaped(text: str) -> str:
    """Undo a log's backslashes alone."""
    if "\\" not in text:
        return text
    return unquote(_with_percent_signs(text.replace("%", "%25")))


def _with_percent_signs(text: str) -> str:
    return LOG_ESCAPE.sub(lambda match: f"%{match[1]}" if match[1] else match[2], text)


def _except(column: pa.Array | None, columns: list[pa.Array]) -> list[pa.Array]:
    return [other for other in columns if other is not column] or columns


def _folders(urls: Urls) -> pa.Array:
    """With no pattern a path is a video, and a segment belongs to its folder."""
    if not urls.is_segment.any():
        return urls.path
    data, bounds = to_buffers(urls.path)
    ends = bounds[1:].copy()
    _end_at_folders(data, bounds, urls.is_segment, ends)
    return cut(data, bounds[:-1], ends)


@compiled
def _end_at_folders(data: Bytes, bounds: Ints, is_segment: Flags, ends: Ints) -> None:
    for row in range(len(ends)):
        for at in range(ends[row] - 1 if is_segment[row] else 0, bounds[row], -1):
            if data[at] == SLASH:
                ends[row] = at
                break
