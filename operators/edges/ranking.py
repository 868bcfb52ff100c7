"""The loops that decide what an edge holds.

Held videos sit in a heap by priority, so the weakest is at hand. Priorities decay at different
speeds, so all are reviewed every so often: less often the more are held, which keeps the work per
request the same at any capacity.
"""

from typing import Any, NamedTuple

import numpy as np

from operators.edges.tables import Events, Group, mark_changed, model_of
from operators.edges.worth import density
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, expanded, inlined
from operators.model.intensity import Model, sum_terms, write_terms
from operators.model.kernels import decayed, kernel
from operators.stream import heap
from operators.stream.heap import Heap
from operators.stream.schedule import HOUR
from operators.stream.table import NONE
from operators.stream.updates import REQUEST

# A review falls when this credit reaches the number of videos held. Stale priorities cost hits
# mostly where the cache turns over quickly, so admissions earn the most.
CREDIT_PER_REQUEST, CREDIT_PER_ADMISSION = 2, 16


class Cache(NamedTuple):
    """One edge's view of its group."""

    group: Group
    edge: Any  # its record
    model: Model
    means: Floats
    held: Heap


@expanded
def cache_of(group: Group, number: int) -> Cache:
    edge = group.edges[number]
    keys, rows = group.heap_keys[edge.heap_start :], group.heap_rows[edge.heap_start :]
    held = Heap(keys, rows, group.heap_sizes[number:], group.heap_places)
    return Cache(group, edge, model_of(group, number), group.means[number], held)


@compiled
def react(group: Group, events: Events) -> None:
    """Follow updates, and take in each missed video that outranks what it displaces."""
    for number in range(len(group.edges)):
        cache = cache_of(group, number)
        for i in range(events.bounds[number], events.bounds[number + 1]):
            row, now, video = events.row[i], events.due[i], group.videos[events.row[i]]
            is_held = video.place != NONE
            is_wanted = group.rules.admits_misses and events.kind[i] == REQUEST
            if events.size[i]:
                cache.edge.used -= _room(cache, row) if is_held else 0
                video.size, video.keeps_size = events.size[i], False
                cache.edge.used += _room(cache, row) if is_held else 0
            if is_wanted:
                review_if_due(cache, CREDIT_PER_REQUEST, now)
            if is_held or is_wanted:
                keep_terms(cache, row, events.states[events.source[i]], now)
                appraise(cache, row, now)
            if is_held:
                rerank(cache, row, now)
            elif is_wanted:
                admit(cache, row, priority_of(cache, row, video.expected, now), 0.0, now)


@compiled
def reappraise(group: Group, edges: Ints, now: float) -> None:
    """Rank held videos afresh from their states, as new weights or a new capacity need."""
    for number in edges:
        cache = cache_of(group, number)
        cache.edge.used = 0
        for row in cache.held.rows[: cache.edge.held]:
            keep_terms(cache, row, group.states[row], group.videos[row].at)
            cache.edge.used += _room(cache, row)
        _review(cache, now)
        _trim(cache, now)


@compiled
def review(group: Group, edges: Ints, now: float) -> None:
    """Bring every held video's priority up to date."""
    for number in edges:
        _review(cache_of(group, number), now)


@compiled
def priorities(group: Group, rows: Ints, now: float, result: Floats) -> None:
    """Write priorities and change nothing, so that looking never alters a later decision."""
    terms = group.scratch[: len(group.model.rates)]
    for i, row in enumerate(rows):
        cache = cache_of(group, group.videos[row].edge)
        write_terms(cache.model, group.states[row], terms)
        expected = sum_terms(cache.model, terms, (now - group.videos[row].at) / HOUR, cache.means)
        result[i] = priority_of(cache, row, expected, now)


@compiled
def fetch_ahead(
    group: Group, number: int, rows: Ints, ranks: Floats, most: int, margin: float, now: float
) -> int:
    """Admit up to `most` videos, given best first, that win by `margin`. Return how many."""
    cache, fetched = cache_of(group, number), 0
    for i, row in enumerate(rows):
        if fetched < most and admit(cache, row, ranks[i], margin, now):
            keep_terms(cache, row, group.states[row], group.videos[row].at)
            appraise(cache, row, now)
            fetched += 1
    cache.edge.prefetches += fetched
    return fetched


@inlined
def keep_terms(cache: Cache, row: int, state: Floats, at: float) -> None:
    write_terms(cache.model, state, cache.group.terms[row])
    cache.group.videos[row].terms_at = at


@inlined
def appraise(cache: Cache, row: int, now: float) -> None:
    """Work out the requests that a video is expected to get, from its terms."""
    video = cache.group.videos[row]
    hours_old = (now - video.terms_at) / HOUR
    video.expected = sum_terms(cache.model, cache.group.terms[row], hours_old, cache.means)


@inlined
def priority_of(cache: Cache, row: int, expected: float, now: float) -> float:
    """What a video is expected to save, in hits or bytes, for the room that it takes."""
    rules, video = cache.group.rules, cache.group.videos[row]
    if rules.parts:
        rate = density(video, expected, now)
        return (
            rate
            if rules.saves_bytes
            else rate * max(video.parts, 1) / (video.size or rules.default_size)
        )
    if rules.saves_bytes == cache.edge.in_bytes:
        return expected
    size = video.size or rules.default_size
    return expected * size if rules.saves_bytes else expected / size


@inlined
def rerank(cache: Cache, row: int, now: float) -> None:
    """Move a held video to its new priority, and make room if it has grown."""
    priority = priority_of(cache, row, cache.group.videos[row].expected, now)
    heap.rekey(cache.held, row, priority if _room(cache, row) <= cache.edge.capacity else -np.inf)
    _trim(cache, now)


@inlined
def admit(cache: Cache, row: int, priority: float, margin: float, now: float) -> bool:
    """Hold a video if all that must leave for it are weaker by `margin`."""
    held, edge = cache.held, cache.edge
    limit, before = edge.capacity - _room(cache, row), edge.held
    if limit < 0:
        return False
    while edge.used > limit and held.keys[0] + margin < priority:
        key, weakest = held.keys[0], heap.pop(held)
        edge.used -= _room(cache, weakest)
        held.keys[edge.held], held.rows[edge.held] = key, weakest  # just past the heap's end
    if edge.used > limit:  # a video in its way is stronger, so no one leaves
        while edge.held < before:
            _hold(cache, held.rows[edge.held], held.keys[edge.held])
        return False
    for place in range(before - 1, edge.held - 1, -1):
        _flip(cache, held.rows[place], False, now)
    _hold(cache, row, priority)
    _flip(cache, row, True, now)
    edge.review_credit += CREDIT_PER_ADMISSION
    return True


@inlined
def review_if_due(cache: Cache, credit: int, now: float) -> None:
    cache.edge.review_credit += credit
    if cache.edge.review_credit > cache.edge.held:
        _review(cache, now)


@inlined
def _review(cache: Cache, now: float) -> None:
    held, rates, shared = cache.held, cache.model.rates, cache.group.scratch
    for k in range(len(rates)):
        shared[k] = kernel(rates[k], (now - cache.edge.reviewed_at) / HOUR)
    for place in range(cache.edge.held):
        row, expected = held.rows[place], 0.0
        video, terms = cache.group.videos[row], cache.group.terms[row]
        untouched = video.terms_at == cache.edge.reviewed_at
        hours = (now - video.terms_at) / HOUR
        for k in range(len(rates)):
            terms[k] = decayed(terms[k], shared[k] if untouched else kernel(rates[k], hours))
            expected += terms[k] * cache.means[k]
        video.terms_at, video.expected = now, expected
        held.keys[place] = priority_of(cache, row, expected, now)
    heap.reorder(held)
    cache.edge.review_credit, cache.edge.reviewed_at = 0, now


@inlined
def _trim(cache: Cache, now: float) -> None:
    while cache.edge.used > cache.edge.capacity:
        row = heap.pop(cache.held)
        cache.edge.used -= _room(cache, row)
        _flip(cache, row, False, now)


@inlined
def _hold(cache: Cache, row: int, priority: float) -> None:
    heap.push(cache.held, row, priority)
    cache.edge.used += _room(cache, row)


@inlined
def _flip(cache: Cache, row: int, admitted: bool, now: float) -> None:
    flips, video, second = cache.group.flips, cache.group.videos[row], np.ceil(now)
    flip = flips.items[flips.length[0]]
    flip.second, flip.row, flip.admitted = second, row, admitted
    flips.length[0] += 1
    mark_changed(cache.group, row)
    if admitted:
        video.admitted_at = second
    else:
        video.evicted_at = second
    if cache.group.rules.parts and video.admitted_at == second:
        # An eviction in the second of the admission cancels it, so nothing was written.
        cache.edge.bytes_written += video.size if admitted else -video.size


@inlined
def _room(cache: Cache, row: int) -> int:
    rules, size = cache.group.rules, cache.group.videos[row].size
    if rules.parts:
        return size
    return (size or rules.default_size) if cache.edge.in_bytes else 1
