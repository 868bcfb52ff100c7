"""A log's URLs taken apart, whether they are paths, whole URLs or request lines."""

import re
from functools import cached_property

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from operators.model.arrays import Bytes, Flags, Ints
from operators.model.compiled import compiled, inlined
from pipeline.common.swar import U
from pipeline.traces.arrow_text import contains, cut, lengths_of, to_buffers
from pipeline.traces.cells import Cells, map_distinct, to_numpy
from pipeline.traces.columns import plain

SEGMENT_TYPES = "ts m4s m4f cmfv cmfa cmft aac vtt webvtt m3u8 mpd"
#: Scripts, styles, pictures, fonts, pages and API calls, for both Python and RE2.
NOT_VIDEO = re.compile(
    r"(?i)\.(?:m?js|css|map|html?|php|json|xml|txt|png|jpe?g|gif|webp|avif|svg|ico|woff2?|ttf)$"
    r"|^/$|/(?:api|graphql|healthz?)(?:/[^.]*)?$"
)
SPACE, SLASH, COLON, DOT, QUESTION = b" /:.?"
_SEGMENTS = np.array([int.from_bytes(name.encode()) for name in SEGMENT_TYPES.split()])
_MP4, _INIT, _HTTP, _GET = (int.from_bytes(word) for word in (b"mp4", b"init", b"http/", b"get"))
HOST, HOST_END, PATH_END, END, IS_GET, IS_SEGMENT = range(6)


class Urls:
    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self.written = cells.text("url")
        if _escaped_twice(cells) and contains(self.written, "%25").any():
            self.written = pc.replace_substring(self.written, "%25", "%")
        self._data, bounds = to_buffers(self.written)
        self._marks = np.empty((6, len(cells)), np.int32)
        _split_urls(self._data, bounds, self._marks)
        self.is_get: Flags = self._marks[IS_GET] == 1  # also where the method is not stated
        self.is_segment: Flags = self._marks[IS_SEGMENT] == 1

    @cached_property
    def path(self) -> pa.Array:
        path = cut(self._data, self._marks[HOST_END], self._marks[PATH_END])
        if self._cells.file.preset.adds_slash:
            return pc.replace_substring_regex(path, "^/?", "/", max_replacements=1)
        return path

    @cached_property
    def is_not_video(self) -> Flags:
        marked, others = np.zeros(len(self.path), np.bool_), ~self.is_segment
        found = pc.match_substring_regex(self.path.filter(others), NOT_VIDEO.pattern)
        marked[others] = to_numpy(found)
        return marked

    @cached_property
    def query(self) -> pa.Array:
        """The URL's own query, or else that of the query column, without a question mark."""
        ends = self._marks[END]
        own = cut(self._data, np.minimum(self._marks[PATH_END] + 1, ends), ends)
        if "query" not in self._cells.columns:
            return own
        apart = pc.ascii_ltrim(self._cells.text("query"), "?")
        apart = pc.if_else(pc.equal(apart, "-"), "", apart)
        if _escaped_twice(self._cells):
            apart = pc.replace_substring(apart, "%25", "%")
        return pc.if_else(lengths_of(own) > 0, own, apart)

    @cached_property
    def target(self) -> pa.Array:
        return _with_query(self.path, self.query)

    @cached_property
    def host(self) -> pa.Array:
        own = cut(self._data, self._marks[HOST], self._marks[HOST_END])
        if "host" in self._cells.columns:
            own = pc.if_else(lengths_of(own) > 0, own, self._cells.text("host"))
        return map_distinct(own, _host_name, pa.string()) if lengths_of(own).any() else own

    def spellings(self, number: int) -> pa.Array:
        """Return what a pattern is tried on, in turn: the path, its query too, and all of it."""
        if number < 2:
            return self.target if number else self.path
        if "query" not in self._cells.columns:
            return self.written
        return pc.if_else(
            contains(self.written, "?"), self.written, _with_query(self.written, self.query)
        )


def _with_query(urls: pa.Array, queries: pa.Array) -> pa.Array:
    has_query = lengths_of(queries) > 0
    if not has_query.any():
        return urls
    return pc.if_else(has_query, pc.binary_join_element_wise(urls, queries, "?"), urls)


def _escaped_twice(cells: Cells) -> bool:
    """CloudFront escapes the percent signs of a URL once more, whatever it then stores it as."""
    file = cells.file
    named_so = plain(file.columns["url"]) == "csuristem" and file.delimiter != " "
    return named_so or file.format == "cloudfront" or file.preset.escapes_twice


def _host_name(text: str) -> str:
    return re.sub(r"^-$|:(80|443)$", "", text.lower())


def some_of(urls: pa.Array, rows: Flags, count: int) -> list[str]:
    """Return up to `count` of the chosen rows' values, from all over the column."""
    chosen = np.flatnonzero(rows)
    return to_numpy(urls.take(chosen[:: len(chosen) // count + 1])).tolist()


@compiled
def _split_urls(data: Bytes, bounds: Ints, marks: Ints) -> None:
    for row in range(len(bounds) - 1):
        start, end = bounds[row], bounds[row + 1]
        at, is_get = start, True
        while at < end and 65 <= data[U(at)] <= 90:
            at += 1
        if start + 2 < at < end and data[at] == SPACE:
            is_get, start = _word(data, start, at) == _GET, at
            while start < end and data[start] == SPACE:
                start += 1
        end = _before_protocol(data, start, end)
        host, path = _host(data, start, end)
        at = path
        while at < end and data[U(at)] != QUESTION:
            at += 1
        marks[HOST, row], marks[HOST_END, row], marks[PATH_END, row] = host, path, at
        marks[END, row], marks[IS_GET, row] = end, is_get
        marks[IS_SEGMENT, row] = _is_segment(data, path, at)


@inlined
def _before_protocol(data: Bytes, start: int, end: int) -> int:
    at = end
    while at > start and (48 <= data[at - 1] <= 57 or data[at - 1] == DOT):
        at -= 1
    if at == end or at - 6 < start or data[at - 6] != SPACE or _word(data, at - 5, at) != _HTTP:
        return end
    at -= 6
    while at > start and data[at - 1] == SPACE:
        at -= 1
    return at


@inlined
def _host(data: Bytes, start: int, end: int) -> tuple[int, int]:
    at = start
    while at < end and 97 <= data[at] | 32 <= 122:
        at += 1
    if at == start or at + 3 > end or data[at] != COLON or data[at + 2] != SLASH:
        return start, start
    host = at = at + 3
    while at < end and data[at] != SLASH and data[at] != QUESTION:
        at += 1
    return host, at


@inlined
def _is_segment(data: Bytes, start: int, end: int) -> bool:
    dot = end - 1
    while dot >= max(start, end - 7) and data[U(dot)] != DOT:
        dot -= 1
    if dot < start or data[U(dot)] != DOT:
        return False
    kind = _word(data, dot + 1, end)
    if kind == _MP4:
        name = dot
        while name > start and data[U(name - 1)] != SLASH:
            name -= 1
        return name + 4 <= dot and _word(data, name, name + 4) == _INIT
    for segment in _SEGMENTS:  # noqa: SIM110 (Numba has no generators)
        if kind == segment:
            return True
    return False


@inlined
def _word(data: Bytes, start: int, end: int) -> int:
    """Return a short word in lower case, as a number."""
    word = 0
    for at in range(start, end):
        word = word << 8 | data[U(at)] | 32
    return word
