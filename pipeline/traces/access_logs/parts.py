"""The stored parts that a response came from: a file, one of its ranges, or its slices."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from operators.model.arrays import Bytes, Flags, Ints
from operators.model.compiled import compiled
from operators.records import UNSTATED
from operators.settings import parse_capacity
from operators.stream.table import pair_keys
from pipeline.errors import HrsError
from pipeline.traces.access_logs.parsing import SLASH, Urls
from pipeline.traces.arrow_text import contains, cut, keys_of, lengths_of, to_buffers
from pipeline.traces.cells import Cells, map_distinct, to_numpy
from pipeline.traces.numbers import LARGEST_SIZE, read_sizes
from pipeline.traces.settings import TraceSettings
from pipeline.urls.part_names import PartNamer

WHOLE = "whole"
SMALLEST_SLICE = 1024
ROUND_BYTES = 1 << 16
MOST_SLICES = 100_000  # of one response
MOST_WITHOUT_RANGE = 0.05  # of the bytes, for a result to stand
RANGE_ROLES = {"range", "content_range", "range_start"}
RANGE = (
    r"(?i)^(?:bytes(?:=|%3D| |%20|\+))?(?P<first>\d{1,15})-(?P<last>\d{0,15})(?:/(?P<of>\d{0,15}))?"
)


class ResponseRange(NamedTuple):
    """The range of its file that each response was meant to send."""

    first: Ints
    length: Ints  # as announced if the log has that, so that an abort does not shorten it
    total: Ints  # of the file; 0 where unknown
    closed: Flags  # the client asked for just this range, as players of a single file do
    is_placed: Flags  # the response is whole, or the log says where it starts


class PartFinder:
    def __init__(self, settings: TraceSettings) -> None:
        self._has_query, self._has_tokens = bool(settings.part_query), bool(settings.token_pattern)
        self._namer = PartNamer(settings.part_query, settings.token_pattern)
        self._bytes = self._bytes_without_range = 0
        self._per_host = settings.per_host
        self._whole = settings.slice_size == WHOLE
        self._slice = 0 if self._whole else slice_bytes(settings.slice_size)

    def files(self, cells: Cells, urls: Urls, named: pa.Array | None) -> Ints:
        """Return a key for each URL's file. Its query is left out, as tokens change."""
        paths = urls.path if named is None else named
        if self._has_tokens:
            paths = map_distinct(paths, self._namer.without_tokens, pa.string())
        keys = keys_of(paths)
        if self._has_query:
            kept = map_distinct(urls.query, self._namer.kept_query, pa.string())
            keys = pair_keys(keys, keys_of(kept))
        elif "query" not in cells.file.report.notes and lengths_of(urls.query).any():
            cells.file.report.notes["query"] = (
                "Queries make no new part. "
                "Name the parameters that are in the cache's key with --part-query."
            )
        return keys

    def names(self, urls: Urls, videos: pa.Array, named: pa.Array | None, files: Ints) -> pa.Array:
        """Return the name of each URL's file. `named` is the pattern's group `part`."""
        videos = videos.fill_null("")
        data, bounds = to_buffers(urls.path)
        starts = bounds[1:].copy()
        if named is None and not (self._has_query or self._has_tokens or self._per_host):
            _find_after_folder(data, bounds, *to_buffers(videos), starts)
        names = cut(data, starts, bounds[1:])
        others = (starts == bounds[1:]) & (lengths_of(videos) > 0) | contains(urls.path, "%")
        if not others.any():
            return names
        files = pair_keys(keys_of(videos.filter(others)), files[others])
        _, firsts, kinds = np.unique(files, return_index=True, return_inverse=True)
        rows = np.flatnonzero(others)[firsts]
        paths, ids = urls.path.take(rows), videos.take(rows).to_pylist()
        if named is not None:
            paths, ids = named.take(rows), [""] * len(rows)
        elif self._per_host:
            ids = [video.partition("/")[2] or video for video in ids]
        targets = pc.binary_join_element_wise(paths, urls.query.take(rows), "?").to_pylist()
        spelled = pa.array(map(self._namer.name, targets, ids), pa.string()).take(kinds)
        return pc.replace_with_mask(names, pa.array(others), spelled)

    def stored(self, cells: Cells, partial: Flags) -> Cells:
        """Set `piece` and `stored`, its size, from each row's file, in `piece`, and its `sent`."""
        files, sent = cells.numbers("piece"), cells.numbers("sent")
        response = response_ranges(cells, sent, partial)
        first, length, total, closed, is_placed = response
        # What a line says of its own key overrules --slice-size.
        is_keyed = lengths_of(cells.text("slice")) > 0
        key_start = cells.numbers("key_start", -1)
        slices = np.where(is_keyed, np.maximum(read_sizes(cells, "slice"), 0), self._slice)
        is_whole = np.where(is_keyed, key_start < 0, self._whole) & (slices == 0)
        is_placed = is_placed | (is_whole & (total > 0))
        if not is_placed.all():
            is_placed |= cells.numbers("is_segment", False) & _is_longest(files, sent)
        self._note_ranges(cells, ~is_placed, partial & ~is_whole & ~is_keyed & (slices == 0))
        is_range = np.where(is_keyed, key_start >= 0, closed) & ~is_whole & (slices == 0)
        start = np.where(is_keyed, key_start, first)
        cells = _with_offsets(cells, start, is_range).having(
            piece=np.where(is_range, pair_keys(files, start + 1), files),
            stored=np.where(is_whole, np.where(total > 0, total, first + length), length),
        )
        return _sliced(cells, response, slices) if slices.any() else cells

    def _note_ranges(self, cells: Cells, unplaced: Flags, ranges: Flags) -> None:
        report, sent = cells.file.report, np.maximum(cells.numbers("sent"), 1)
        self._bytes += int(sent.sum(dtype=float))
        self._bytes_without_range += int(sent[unplaced].sum(dtype=float))
        if self._bytes_without_range:
            share = self._bytes_without_range / self._bytes
            report.add_finding(
                "no_range",
                f"{share:.0%} of the bytes are in 206 responses whose range is not logged, so "
                "their parts cannot be told apart, and each is taken to start its file. Log "
                'Content-Range (in nginx, "$sent_http_content_range"), or name it with '
                "--columns content_range=NAME.",
                blocks_verdict=share > MOST_WITHOUT_RANGE,
            )
        if (ranges & ~unplaced).any() and cells.columns.keys() & RANGE_ROLES:
            report.notes["ranges"] = (
                "Each closed byte range counts as a part. If the cache stores slices or whole "
                "files, give --slice-size 1MiB, with its own size, or --slice-size whole."
            )


def _sliced(cells: Cells, response: ResponseRange, slices: Ints) -> Cells:
    """Make a row of each slice that was sent, where `slices` gives their size.

    Those after an abort were never fetched. nginx logs the cache status of the first only. The
    agent may add `slice_statuses`, with a digit for each slice.
    """
    first, length, total, *_ = response
    size, sent = np.maximum(slices, 1), cells.numbers("sent")
    body = np.minimum(sent, length) * (slices > 0)  # some logs count the headers too
    counts = np.where(body > 0, (first + body - 1) // size - first // size + 1, 1)
    if (huge := counts > MOST_SLICES).any():
        reason = f"the response has over {MOST_SLICES:,} slices; raise --slice-size"
        cells.file.skip(reason, *cells.examples(huge, "bytes"))
        counts[huge] = 0
    sent = np.where(counts > 1, size - first % size, sent)
    rows = np.repeat(np.arange(len(cells)), counts)
    further = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    size, is_slice = size[rows], slices[rows] > 0
    number = first[rows] // size + further
    end = np.where(total > 0, total, first + length)[rows]
    statuses = _digits_at(cells.text("slice_statuses"), rows, further)
    cells = _with_offsets(cells.take(rows), number * size, is_slice)
    piece, stored = cells.numbers("piece"), cells.numbers("stored")
    if cells.has("cached"):
        cells = cells.having(cached=np.where(further, statuses, cells.numbers("cached")))
    return cells.having(
        piece=np.where(is_slice, pair_keys(piece, number), piece),
        stored=np.where(is_slice, np.clip(end - number * size, 0, size), stored),
        sent=np.where(further, -1, sent[rows]),
    )


def _digits_at(texts: pa.Array, rows: Ints, places: Ints) -> Ints:
    """Return a digit of each of these rows' texts, or UNSTATED where it is too short."""
    data, bounds = to_buffers(texts)
    at, digits = bounds[rows] + places, np.full(len(rows), UNSTATED, np.int8)
    is_given = at < bounds[rows + 1]
    digits[is_given] = data[at[is_given]] - ord("0")
    return digits


def _is_longest(files: Ints, sent: Ints) -> Flags:
    """Flag the responses that may be their whole file, as players ask with `Range: bytes=0-`.

    The ranges of one large file differ in length, unless they are cut at a round size.
    """
    numbers = np.unique(files, return_inverse=True)[1]
    longest = np.zeros(len(files), np.int64)
    np.maximum.at(longest, numbers, sent)
    return (sent == longest[numbers]) & (sent % ROUND_BYTES > 0)


@compiled
def _find_after_folder(
    data: Bytes, bounds: Ints, ids: Bytes, id_bounds: Ints, starts: Ints
) -> None:
    """Do `PartNamer`'s usual case quickly: find where a path goes on after its video's folder."""
    for row in range(len(starts)):
        video, end = ids[id_bounds[row] : id_bounds[row + 1]], bounds[row + 1]
        for slash in range(bounds[row], end - len(video) - 2):
            if data[slash] == SLASH and data[slash + len(video) + 1] == SLASH:
                same = 0
                while same < len(video) and data[slash + 1 + same] == video[same]:
                    same += 1
                if same == len(video):
                    start = slash + len(video) + 2
                    starts[row] = end if data[start] == SLASH else start
                    break


def _with_offsets(cells: Cells, offsets: Ints, rows: Flags) -> Cells:
    """Add the first byte to the names of these rows' parts, if parts are named."""
    if not cells.has("name") or not rows.any():
        return cells
    names = cells.columns["name"]
    placed = pc.binary_join_element_wise(names, pa.array(offsets).cast(pa.string()), "@")
    return cells.having(name=pc.if_else(rows, placed, names))


def response_ranges(cells: Cells, sent: Ints, partial: Flags) -> ResponseRange:
    length = np.maximum(read_sizes(cells, "length"), 0)
    total = np.maximum(read_sizes(cells, "total"), 0)
    if cells.has("range_start") and not cells.has("content_range"):
        bounds = cells.text("range_start"), cells.text("range_end")
        cells = cells.having(content_range=pc.binary_join_element_wise(*bounds, "-"))
    asked_first, asked_end, _, is_asked = _ranges(cells, "range", partial)
    first, end, stated, _ = _ranges(cells, "content_range", partial)
    is_placed = ~partial | (is_asked > 0) | (end > 0)
    total = np.where(stated > 0, stated, np.where(partial | (total > 0), total, length))
    first = np.where(end > 0, first, asked_first)
    asked = np.where(asked_end > 0, asked_end - first, LARGEST_SIZE)
    unannounced = np.where((total > 0) & is_placed, asked, np.minimum(sent, asked))
    length = np.where(end > 0, end - first, np.where(length > 0, length, unannounced))
    length = np.maximum(np.where(total > 0, np.minimum(length, total - first), length), 0)
    closed = np.where(asked_end > 0, (first > 0) | (length != total), (end > 0) & (end != total))
    return ResponseRange(first, length, total, closed, is_placed)


def _ranges(cells: Cells, role: str, partial: Flags) -> Ints:
    """Return a range header's start, end and file size, or 0 for each, and 1 if it has a start."""
    numbers = np.zeros((4, len(cells)), np.int64)
    if role in cells.columns and partial.any():
        found = pc.extract_regex(cells.text(role).filter(partial), RANGE).flatten()
        digits = (pc.if_else(pc.equal(column, ""), None, column) for column in found)
        first, last, total = (to_numpy(column.cast(pa.int64()).fill_null(-1)) for column in digits)
        end = np.where(last < first, 0, last + 1)
        numbers[:, partial] = np.maximum([first, end, total, first >= 0], 0)
    return numbers


def slice_bytes(text: str | None) -> int:
    if not text:
        return 0
    try:
        # To nginx, 1m is a mebibyte and a bare number is bytes.
        amount = parse_capacity(re.sub(r"(?i)(?<=\d)([kmg])$", r"\1iB", text)).amount
    except ValueError:
        amount = 0
    if amount < SMALLEST_SLICE:
        raise HrsError(f"--slice-size: {text!r} is not {WHOLE!r} or a size from 1KiB, such as 1MiB")
    return amount
