"""Simulate a driven cache: nginx's `proxy_cache` of a given size, with the agent obeying HRS.

1. Every miss is stored, takes room and can serve hits.
2. A change acts `delay` seconds after its time. A miss is held for one second longer than that,
   so that the decision on it has arrived.
3. A stored item is spare if its hold is over and the decisions do not want it.
4. Above 99% full, the agent removes the item that has been spare and idle longest.
5. With nothing spare, a full cache drops its least recently used item.

Without decisions, this is LRU.
"""

from typing import NamedTuple

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.settings import FULL_SHARE, SHORTEST_HOLD_SECONDS
from pipeline.evaluation.decision_log import (
    EVICT,
    LAST_SHAPE,
    PREFETCH,
    SHAPE,
    DecisionLog,
    check_order,
)
from pipeline.evaluation.edge_trace import NO_RENDITION, EdgeTrace
from pipeline.evaluation.outcome import Outcome, Writes

_PREVIOUS, _NEXT, _NONE = 0, 1, -1


class _Requests(NamedTuple):
    time: Floats
    item: Ints
    size: Ints
    hit: Flags  # filled in, as is `admitted`
    admitted: Flags  # a miss that was wanted when its hold ended


class _Items(NamedTuple):
    video: Ints
    track: Ints  # a number for the pair of video and rendition
    position: Ints
    size: Ints  # as last stored
    held_until: Floats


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


class _Disk(NamedTuple):
    """Circular doubly linked lists, oldest first. Their heads follow the items' rows."""

    stored: Ints  # by last use
    spare: Ints
    by_video: Ints  # one list for each video
    head: int
    capacity: int
    used: Ints  # one element


def play_driven(
    edge: EdgeTrace,
    log: DecisionLog,
    capacity: int,
    delay: float,
    scored_from: float = -np.inf,
    prefetch: bool = False,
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
        evicted_by=np.full(videos, _NONE),
        shaped_by=np.full(len(tracks), _NONE),
        trimmed=np.zeros(videos, np.bool_),
    )
    hit, admitted = np.zeros((2, len(edge)), np.bool_)
    stored, spare, by_video = (_empty_lists(count, heads) for heads in (1, 1, videos))
    first = int(np.searchsorted(edge.time, scored_from))
    used = _play(
        _Requests(edge.time, edge.item, edge.size, hit, admitted),
        _Items(video, track[:count], position, size, np.zeros(count)),
        decisions,
        _Disk(stored, spare, by_video, count, capacity, np.zeros(1, np.int64)),
        float(delay),
        prefetch,
        first,
    )
    writes = Writes.of_requests(edge, ~hit & (edge.size <= capacity))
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


def _empty_lists(items: int, heads: int) -> Ints:
    links = np.full((items + heads, 2), _NONE, np.int32)
    links[items:] = np.arange(items, items + heads)[:, None]
    return links


@compiled
def _play(
    requests: _Requests,
    items: _Items,
    decisions: _Decisions,
    disk: _Disk,
    delay: float,
    prefetch: bool,
    first_scored: int,
) -> float:
    """Mark the hits. Return the bytes in use, summed over the scored requests."""
    hold, used = SHORTEST_HOLD_SECONDS + delay, 0.0
    move = held_row = 0  # the next move to act, and the next request whose hold ends
    for row in range(len(requests.time)):
        now = requests.time[row]
        while True:
            move_at = decisions.time[move] + delay if move < len(decisions.time) else np.inf
            hold_at = requests.time[held_row] + hold
            if min(move_at, hold_at) >= now:
                break
            if move_at <= hold_at:
                _apply(items, decisions, disk, move, move_at, prefetch)
                move += 1
                continue
            item = requests.item[held_row]
            is_this_copy = not requests.hit[held_row] and items.held_until[item] == hold_at
            if is_this_copy and _contains(disk.stored, item):
                requests.admitted[held_row] = not _mark_if_spare(items, decisions, disk, item)
            held_row += 1
        _make_room(items, decisions, disk)
        if row >= first_scored:
            used += disk.used[0]
        item = requests.item[row]
        if _contains(disk.stored, item):
            requests.hit[row] = True
            _move_to_end(disk.stored, disk.head, item)
            if _contains(disk.spare, item):
                _move_to_end(disk.spare, disk.head, item)
        elif requests.size[row] <= disk.capacity:
            _store(items, disk, item, requests.size[row], now + hold)
            _make_room(items, decisions, disk)
    return used


@inlined
def _apply(
    items: _Items, decisions: _Decisions, disk: _Disk, move: int, now: float, prefetch: bool
) -> None:
    video, action = decisions.video[move], decisions.action[move]
    if action >= SHAPE:
        before = _shape_of(decisions, video, decisions.track[move])
        decisions.trimmed[video] |= decisions.admitted[video] and _shrinks(decisions, before, move)
        decisions.shaped_by[decisions.track[move]] = move
    else:
        decisions.admitted[video] = action != EVICT
    if action == EVICT:
        decisions.evicted_by[video] = move
    if action == EVICT or (action == LAST_SHAPE and decisions.trimmed[video]):
        decisions.trimmed[video] = False
        head = disk.head + video
        item = disk.by_video[head, _NEXT]
        while item != head:
            if items.held_until[item] <= now:
                _mark_if_spare(items, decisions, disk, item)
            item = disk.by_video[item, _NEXT]
    elif action == PREFETCH and prefetch:
        size = items.size[video]
        if size <= disk.capacity and not _contains(disk.stored, video):
            decisions.fetched[move] = size
            _store(items, disk, video, size, -np.inf)


@inlined
def _shape_of(decisions: _Decisions, video: int, track: int) -> int:
    """Return the move whose bounds apply to a track, or _NONE if all of it goes with its video."""
    shape = decisions.shaped_by[track]
    return shape if shape > decisions.evicted_by[video] else _NONE


@inlined
def _covers(decisions: _Decisions, shape: int, position: int) -> bool:
    if shape == _NONE:
        return True
    inside = False
    for n in range(decisions.starts[shape], decisions.starts[shape + 1]):
        inside ^= decisions.bounds[n] <= position
    return inside


@inlined
def _shrinks(decisions: _Decisions, before: int, after: int) -> bool:
    """True if `after` leaves out a position that `before` covers. One would be 0 or a bound."""
    lost = _covers(decisions, before, 0) and not _covers(decisions, after, 0)
    for shape in (after if before == _NONE else before, after):
        for at in decisions.bounds[decisions.starts[shape] : decisions.starts[shape + 1]]:
            lost |= _covers(decisions, before, at) and not _covers(decisions, after, at)
    return lost


@inlined
def _is_wanted(items: _Items, decisions: _Decisions, item: int) -> bool:
    video = items.video[item]
    shape = _shape_of(decisions, video, items.track[item])
    return decisions.admitted[video] and _covers(decisions, shape, items.position[item])


@inlined
def _mark_if_spare(items: _Items, decisions: _Decisions, disk: _Disk, item: int) -> bool:
    is_spare = not _is_wanted(items, decisions, item)
    if is_spare and not _contains(disk.spare, item):
        _append(disk.spare, disk.head, item)
    return is_spare


@inlined
def _make_room(items: _Items, decisions: _Decisions, disk: _Disk) -> None:
    while disk.used[0] > FULL_SHARE * disk.capacity and disk.spare[disk.head, _NEXT] != disk.head:
        item = disk.spare[disk.head, _NEXT]
        _unlink(disk.spare, item)
        if not _is_wanted(items, decisions, item):  # a later change may have admitted it again
            _drop(items, disk, item)
    while disk.used[0] > disk.capacity:
        _drop(items, disk, disk.stored[disk.head, _NEXT])


@inlined
def _store(items: _Items, disk: _Disk, item: int, size: int, held_until: float) -> None:
    _append(disk.stored, disk.head, item)
    _append(disk.by_video, disk.head + items.video[item], item)
    items.size[item], items.held_until[item] = size, held_until
    disk.used[0] += size


@inlined
def _drop(items: _Items, disk: _Disk, item: int) -> None:
    _unlink(disk.stored, item)
    _unlink(disk.by_video, item)
    disk.used[0] -= items.size[item]


@inlined
def _contains(links: Ints, item: int) -> bool:
    return links[item, _NEXT] != _NONE


@inlined
def _append(links: Ints, head: int, item: int) -> None:
    last = links[head, _PREVIOUS]
    links[item, _PREVIOUS], links[item, _NEXT] = last, head
    links[last, _NEXT] = links[head, _PREVIOUS] = item


@inlined
def _unlink(links: Ints, item: int) -> None:
    previous, following = links[item, _PREVIOUS], links[item, _NEXT]
    links[previous, _NEXT], links[following, _PREVIOUS] = following, previous
    links[item, _NEXT] = _NONE


@inlined
def _move_to_end(links: Ints, head: int, item: int) -> None:
    _unlink(links, item)
    _append(links, head, item)
