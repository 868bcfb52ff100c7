"""Simulate a driven cache: nginx's `proxy_cache` of a given size, with the agent obeying HRS.

The rules are those of `operators.edges.cache_model.disk`. A change acts `delay` seconds after its
time, and a miss's grace period is one second longer than that. The agent can have a wanted part
stored ahead of `min_uses` only once it can name it: its rendition has been asked for here before.
"""

from typing import NamedTuple

import numpy as np

from operators.edges.cache_model import disk
from operators.edges.cache_model.disk import OWNED, Disk, Entries, Entry, no_links
from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.settings import SHORTEST_HOLD_SECONDS
from operators.stream.linked_lists import appended, following, removed
from operators.stream.record import NONE, Row, Rows
from pipeline.evaluation.decision_log import (
    EVICT,
    PREFETCH,
    SHAPE,
    DecisionLog,
    check_order,
)
from pipeline.evaluation.edge_trace import NO_RENDITION, EdgeTrace
from pipeline.evaluation.outcome import Outcome, Writes

NAMING_SECONDS = 1  # from a rendition's first request until the agent has read it in the log


class _Requests(NamedTuple):
    time: Floats
    item: Ints
    size: Ints
    hit: Flags  # filled in, as are the next two
    written: Flags
    admitted: Flags  # a write that was wanted when its grace period ended


class _Item(Entry):
    video: Row = NONE
    track: int = 0  # a number for the pair of video and rendition
    position: int = 0
    missed_by: int = NONE  # the request that stored it


class _Decisions(NamedTuple):
    """The moves, and then what a `CacheMirror` would know after those that have acted."""

    time: Floats
    video: Ints
    action: Ints
    track: Ints
    starts: Ints
    bounds: Ints
    fetched: Ints  # filled in: the bytes that the move prefetched
    admitted: Flags  # by video
    evicted_by: Ints  # by video: its latest evict, which voids the shapes before it
    shaped_by: Ints  # by track: its latest shape
    trimmed: Flags  # by video: a shape of the current change has taken a stretch


class _Cache(NamedTuple):
    disk: Disk
    items: Entries[_Item]
    first_items: Ints  # by video: the list of those that the cache has, as a file or a key
    first_missed: Floats  # by track
    level: float


def play_driven(
    edge: EdgeTrace,
    log: DecisionLog,
    capacity: int,
    delay: float,
    scored_from: float = -np.inf,
    prefetch: bool = False,
    has_budget: bool = False,
    min_uses: int = 1,
) -> Outcome:
    """Play an edge's requests on a disk of `capacity` bytes. `prefetch` needs whole videos."""
    moves = log.moves
    check_order(edge, moves)
    videos = moves.videos_at(edge)
    video, rendition, position, size = _item_columns(edge, videos, prefetch)
    count, fetched = len(video), np.zeros(len(moves), np.int64)
    pairs = np.r_[video, moves.video].astype(np.int64) << 32 | np.r_[rendition, log.rendition]
    tracks, track = np.unique(pairs, return_inverse=True)
    decisions = _Decisions(
        *(moves.time, moves.video, moves.action, track[count:], log.starts, log.bounds, fetched),
        admitted=np.zeros(videos, np.bool_),
        evicted_by=np.full(videos, NONE),
        shaped_by=np.full(len(tracks), NONE),
        trimmed=np.zeros(videos, np.bool_),
    )
    hit, written, admitted = np.zeros((3, len(edge)), np.bool_)
    items = _Item.array(count, video=video, track=track[:count], position=position, size=size)
    first = int(np.searchsorted(edge.time, scored_from))
    used = _play(
        _Requests(edge.time, edge.item, edge.size, hit, written, admitted),
        decisions,
        Disk.array(1, capacity=capacity, min_uses=min_uses),
        Entries(items, no_links(3)[None].repeat(count, axis=0)),
        np.full(videos, NONE),
        np.full(len(tracks), np.inf),
        has_budget,
        float(delay),
        prefetch,
        first,
    )
    writes = Writes.of_requests(edge, written)
    if (ahead := fetched > 0).any():
        writes = Writes.concat([writes, Writes(moves.time, moves.video, fetched, ahead)[ahead]])
        writes = writes[np.argsort(writes.time, kind="stable")]
    admitted_bytes = edge.size[first:][admitted[first:]].sum(dtype=float)
    return Outcome(
        hit,
        writes,
        disk_in_use=used / capacity / max(len(edge) - first, 1),
        admitted_bytes=admitted_bytes + fetched[moves.time >= scored_from].sum(dtype=float),
    )


def _item_columns(edge: EdgeTrace, videos: int, prefetch: bool) -> tuple[Ints, Ints, Ints, Ints]:
    """Return each item's video, rendition, position and size before it is first stored."""
    if not prefetch:
        return edge.video_of, edge.rendition, edge.position, np.zeros(edge.items, np.int64)
    # A prefetch moves the video's real bytes, which its first request tells, if it has one.
    size = np.full(videos, edge.default_size)
    size[: edge.items] = edge.size[edge.previous < 0]
    rendition, position = np.full(videos, NO_RENDITION), np.zeros(videos, np.int64)
    return np.arange(videos, dtype=np.int32), rendition, position, size


@compiled
def _play(
    requests: _Requests,
    decisions: _Decisions,
    disks: Rows[Disk],
    items: Entries[_Item],
    first_items: Ints,
    first_missed: Floats,
    has_budget: bool,
    delay: float,
    prefetch: bool,
    first_scored: int,
) -> float:
    """Mark the hits. Return the bytes in use, summed over the scored requests."""
    level = disk.removal_level(disks[0], has_budget)
    cache = _Cache(disks[0], items, first_items, first_missed, level)
    move, used = 0, 0.0
    for row in range(len(requests.time)):
        now, number = requests.time[row], requests.item[row]
        while True:
            move_at = decisions.time[move] + delay if move < len(decisions.time) else np.inf
            grace_end = disk.next_grace_end(cache.disk, items)
            if min(move_at, grace_end) >= now:
                break
            if move_at <= grace_end:
                _apply(cache, decisions, move, move_at, prefetch)
                move += 1
            else:
                item = items.rows[disk.end_grace(cache.disk, items)]
                requests.admitted[item.missed_by] = item.wanted
        _make_room(cache, now)
        if row >= first_scored:
            used += cache.disk.stored
        if items.rows[number].on_disk:
            requests.hit[row] = True
            disk.touch(cache.disk, items, number)
        elif requests.size[row] <= cache.disk.capacity:
            requests.written[row] = _miss(cache, decisions, number, requests.size[row], now, delay)
            items.rows[number].missed_by = row
            _make_room(cache, now)
    return used


@inlined
def _apply(cache: _Cache, decisions: _Decisions, move: int, now: float, prefetch: bool) -> None:
    video, action, items = decisions.video[move], decisions.action[move], cache.items
    if action >= SHAPE:
        before = _shape_of(decisions, video, decisions.track[move])
        decisions.trimmed[video] |= decisions.admitted[video] and _shrinks(decisions, before, move)
        decisions.shaped_by[decisions.track[move]] = move
    else:
        decisions.admitted[video] = action != EVICT
    if action == EVICT:
        decisions.evicted_by[video] = move
    if action != SHAPE:
        number, loses = cache.first_items[video], action == EVICT or decisions.trimmed[video]
        decisions.trimmed[video] = False
        while number != NONE:
            wanted = _is_wanted(decisions, items.rows[number])
            if wanted or loses:
                disk.obey(cache.disk, items, number, wanted, now)
            number = following(items.links, OWNED, cache.first_items[video], number)
    if action == PREFETCH and prefetch:
        item = items.rows[video]
        if item.size <= cache.disk.capacity and not item.on_disk:
            decisions.fetched[move] = item.size
            _enlist(cache, decisions, video)
            disk.store(cache.disk, items, video, item.size)


@inlined
def _shape_of(decisions: _Decisions, video: int, track: int) -> int:
    """Return the move whose bounds apply to a track, or NONE if all of it goes with its video."""
    shape = decisions.shaped_by[track]
    return shape if shape > decisions.evicted_by[video] else NONE


@inlined
def _covers(decisions: _Decisions, shape: int, position: int) -> bool:
    if shape == NONE:
        return True
    inside = False
    for n in range(decisions.starts[shape], decisions.starts[shape + 1]):
        inside ^= decisions.bounds[n] <= position
    return inside


@inlined
def _shrinks(decisions: _Decisions, before: int, after: int) -> bool:
    """True if `after` leaves out a position that `before` covers. One would be 0 or a bound."""
    lost = _covers(decisions, before, 0) and not _covers(decisions, after, 0)
    for shape in (after if before == NONE else before, after):
        for at in decisions.bounds[decisions.starts[shape] : decisions.starts[shape + 1]]:
            lost |= _covers(decisions, before, at) and not _covers(decisions, after, at)
    return lost


@inlined
def _is_wanted(decisions: _Decisions, item: _Item) -> bool:
    shape = _shape_of(decisions, item.video, item.track)
    return bool(decisions.admitted[item.video]) and _covers(decisions, shape, item.position)


@inlined
def _miss(
    cache: _Cache, decisions: _Decisions, number: int, size: int, now: float, delay: float
) -> bool:
    """Return whether the miss is stored."""
    item = cache.items.rows[number]
    _enlist(cache, decisions, number)
    cache.first_missed[item.track] = min(cache.first_missed[item.track], now)
    prepared = item.wanted and cache.first_missed[item.track] < now - NAMING_SECONDS
    grace_until = now + (SHORTEST_HOLD_SECONDS + delay)
    return disk.driven_miss(cache.disk, cache.items, number, size, prepared, grace_until)


@inlined
def _enlist(cache: _Cache, decisions: _Decisions, number: int) -> None:
    """List an item under its video, so that later decisions reach it."""
    item, firsts = cache.items.rows[number], cache.first_items
    item.wanted = _is_wanted(decisions, item)
    if not disk.is_known(item):
        firsts[item.video] = appended(cache.items.links, OWNED, int(firsts[item.video]), number)


@inlined
def _make_room(cache: _Cache, now: float) -> None:
    while True:
        number = disk.next_victim(cache.disk, cache.items, cache.level, now)
        if number == NONE:
            break
        disk.drop(cache.disk, cache.items, number)
        video, firsts = cache.items.rows[number].video, cache.first_items
        firsts[video] = removed(cache.items.links, OWNED, int(firsts[video]), number)
