"""The messages of PREFIX.decisions."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import orjson

from operators.edges.output.changes import MESSAGE_BYTES
from operators.edges.output.decisions import (
    NEW_RENDITION,
    NEW_VIDEO,
    Bounds,
    ChangeBatch,
    EdgeContents,
)
from operators.edges.output.suspension import Suspension
from operators.model.arrays import Bytes, Flags, Floats, Ints
from operators.model.compiled import compiled, inlined
from pipeline.messages.json_text import (
    NUMBER_BYTES,
    QuotedNames,
    lines,
    opening,
    put_comma,
    put_ids,
    put_text,
    put_whole,
    text,
)

_LABELS = b'"seq":', b',"time":', b',"admit":[', b'],"evict":[', b"]", b"}\n"
_SEQ, _TIME, _ADMIT, _EVICT, _END_LIST, _END = map(text, _LABELS)
_OPTIONAL_LABELS = b',"prefetch":[', b',"stretches":{', b"]}}"
_PREFETCH, _STRETCHES, _END_STRETCHES = map(text, _OPTIONAL_LABELS)
_FIXED_BYTES = sum(map(len, _LABELS + _OPTIONAL_LABELS)) + 2 * NUMBER_BYTES
_NEXT_VIDEO, _NEXT_RENDITION, _OPEN_VIDEO, _OPEN_LIST = map(text, (b"]},", b"],", b":{", b":["))


def encode_changes(changes: ChangeBatch) -> Iterator[tuple[str, list[bytes]]]:
    # There can be a change for every other request, so no Python code runs for each one.
    ids, starts = QuotedNames(changes.videos), changes.starts
    openings = [opening("change", edge) for edge in changes.edges]
    lengths = np.fromiter(map(len, openings), np.int64, len(openings))
    videos, renditions = map(QuotedNames, (changes.stretches.video, changes.stretches.rendition))
    room = 2 * ids.starts[-1] + (np.diff(starts) * (lengths + _FIXED_BYTES)).sum()
    room += videos.starts[-1] + renditions.starts[-1] + 2 * NUMBER_BYTES * len(changes.stretches)
    out = np.empty(room, np.uint8)
    heads = text(b"".join(openings)), lengths, starts, changes.seq, changes.time
    lists = ids.text, ids.starts, changes.bounds, changes.prefetched
    names = videos.text, videos.starts, renditions.text, renditions.starts
    stretches = names, changes.stretches.position, changes.stretches.opens, changes.stretch_starts
    end = _write(out, *(*heads, *lists), stretches)
    values, bounds = lines(out, end), starts.tolist()
    return zip(changes.edges, map(values.__getitem__, map(slice, bounds, bounds[1:])), strict=True)


def encode_contents(contents: EdgeContents) -> Iterator[tuple[str, list[bytes]]]:
    if contents.stretches is None:
        whole = np.array([0, len(contents.videos)])
        parts = QuotedNames(contents.videos).in_parts(whole, 0).fields
    else:
        parts = _parts_with_stretches(contents.videos.tolist(), contents.stretches)
    head = opening("contents", contents.edge) + b'"seq":%d,"time":%d,' % (
        contents.seq,
        contents.time,
    )
    yield contents.edge, [head + fields + b"}" for fields in parts]


def _parts_with_stretches(videos: list[str], bounds: Bounds) -> list[bytes]:
    stretches: dict[str, dict[str, list[int]]] = {}
    starts, positions = np.flatnonzero(bounds.opens), bounds.position.tolist()
    firsts, spans = bounds[starts], pairwise([*starts.tolist(), len(bounds)])
    for video, rendition, (start, end) in zip(firsts.video, firsts.rendition, spans, strict=True):
        is_wanted = positions[start] >= 0
        stretches.setdefault(video, {})[rendition] = positions[start:end] if is_wanted else []
    parts: list[dict[str, Any]] = [{"videos": [], "stretches": {}}]
    size = 0
    for video in videos:
        own = {video: stretches[video]} if video in stretches else {}
        size += (added := len(orjson.dumps([video, own])))
        if size > MESSAGE_BYTES and parts[-1]["videos"]:
            parts.append({"videos": [], "stretches": {}})
            size = added
        parts[-1]["videos"].append(video)
        parts[-1]["stretches"] |= own
    numbered = ({"part": n, "parts": len(parts)} | part for n, part in enumerate(parts, 1))
    return [orjson.dumps(part)[1:-1] for part in numbered]


def encode_suspension(suspension: Suspension) -> Iterator[tuple[str, list[bytes]]]:
    edge, time, until = suspension.edge, suspension.time, suspension.until
    reason = b"the cache serves less than plain nginx would" if until > time else b"removal resumes"
    reason = b"it is a control edge" if suspension.is_control else reason
    fields = b'"time":%d,"until":%d,"reason":"%s"}' % (time, until, reason)
    yield edge, [opening("suspend", edge) + fields]


@compiled
def _write(
    out: Bytes,
    openings: Bytes,
    lengths: Ints,
    starts: Ints,
    seq: Ints,
    time: Floats,
    ids: Bytes,
    id_starts: Ints,
    bounds: Ints,
    prefetched: Flags,
    stretches: Any,
) -> int:
    at = first = 0
    for edge, length in enumerate(lengths):
        for i in range(starts[edge], starts[edge + 1]):
            at = put_text(out, at, openings[first : first + length])
            at = put_whole(out, put_text(out, at, _SEQ), seq[i])
            at = put_whole(out, put_text(out, at, _TIME), int(time[i]))
            evicted, admitted, end = bounds[2 * i], bounds[2 * i + 1], bounds[2 * i + 2]
            at = put_ids(out, put_text(out, at, _ADMIT), ids, id_starts[admitted], id_starts[end])
            at = put_text(out, at, _EVICT)
            at = put_text(
                out, put_ids(out, at, ids, id_starts[evicted], id_starts[admitted]), _END_LIST
            )
            at = _put_prefetched(out, at, ids, id_starts[admitted:], prefetched[admitted:end])
            at = put_text(out, _put_stretches(out, at, stretches, i), _END)
        first += length
    return at


@inlined
def _put_prefetched(out: Bytes, at: int, ids: Bytes, starts: Ints, prefetched: Flags) -> int:
    first = at
    for i in range(len(prefetched)):
        if prefetched[i]:
            at = put_text(out, at, _PREFETCH) if at == first else put_comma(out, at)
            at = put_ids(out, at, ids, starts[i], starts[i + 1])
    return at if at == first else put_text(out, at, _END_LIST)


@inlined
def _put_stretches(out: Bytes, at: int, stretches: Any, change: int) -> int:
    (videos, video_starts, renditions, rendition_starts), position, opens, starts = stretches
    first, end = starts[change], starts[change + 1]
    for i in range(first, end):
        if opens[i] == NEW_VIDEO:
            at = put_text(out, at, _STRETCHES) if i == first else put_text(out, at, _NEXT_VIDEO)
            at = put_ids(out, at, videos, video_starts[i], video_starts[i + 1])
            at = put_text(out, at, _OPEN_VIDEO)
        else:
            at = (
                put_text(out, at, _NEXT_RENDITION)
                if opens[i] == NEW_RENDITION
                else put_comma(out, at)
            )
        if opens[i]:
            at = put_ids(out, at, renditions, rendition_starts[i], rendition_starts[i + 1])
            at = put_text(out, at, _OPEN_LIST)
        if position[i] >= 0:
            at = put_whole(out, at, position[i])
    return at if first == end else put_text(out, at, _END_STRETCHES)
