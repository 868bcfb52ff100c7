"""Ranking whole videos, and admitting each that outranks what it displaces.

Held videos are in a min-heap by priority.
"""

import numpy as np

from operators.edges import write_budget
from operators.edges.demand import calibration, forecast
from operators.edges.tables import EdgeEvents, announce, note_prefetch, view_of
from operators.edges.whole.tables import WholeArrays, WholeView
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.model.preload import AHEAD, preload
from operators.stream import heap
from operators.stream.record import NONE
from operators.stream.updates import REQUEST

# This share of a capacity in bytes is left to the misses that a cache stores before they are
# decided. A video that is larger than it may use it, or a small cache would lose a whole video.
FREE_SHARE = 0.015


@compiled
def process(group: WholeArrays, events: EdgeEvents, admits_misses: bool) -> None:
    """Apply updates, and admit each missed video that outranks what it displaces."""
    for number in range(len(group.edges)):
        cache = view_of(group, number)
        for i in range(events.bounds[number], events.bounds[number + 1]):
            if i + AHEAD < len(events.row):
                preload(group.videos, events.row[i + AHEAD])
                preload(group.terms, events.row[i + AHEAD])
                preload(events.states, events.source[i + AHEAD])
            row, now, video = events.row[i], events.due[i], group.videos[events.row[i]]
            is_held = video.place != NONE
            is_candidate = admits_misses and events.kind[i] == REQUEST
            if events.size[i]:
                cache.edge.used -= _room(cache, row) if is_held else 0
                video.size, video.keeps_size = events.size[i], False
                cache.edge.used += _room(cache, row) if is_held else 0
            if events.kind[i] == REQUEST and not is_held:
                missed = events.events[i] * _room(cache, row)
                write_budget.note_miss(group.rules, cache.edge, missed, now)
            if is_candidate:
                _note_request(cache, row, now)
            if is_held or is_candidate:
                forecast.take_update(cache, events, i)
            if is_held:
                fits = _room(cache, row) <= cache.edge.capacity
                heap.rekey(
                    cache.held, row, _priority(cache, row, video.expected) if fits else -np.inf
                )
                _evict_overflow(cache, now)
            elif is_candidate:
                _admit(cache, row, _priority(cache, row, video.expected), 0.0, now)


@compiled
def review(group: WholeArrays, edges: Ints, now: float, reload: bool) -> None:
    for number in edges:
        cache = view_of(group, number)
        if reload:
            forecast.reload_held(cache)
            cache.edge.used = 0
            for row in cache.held.rows[: cache.edge.held]:
                cache.edge.used += _room(cache, row)
        _review(cache, now)
        _evict_overflow(cache, now)


@compiled
def priorities(group: WholeArrays, rows: Ints, now: float, result: Floats) -> None:
    for i, row in enumerate(rows):
        if i + AHEAD < len(rows):
            preload(group.videos, rows[i + AHEAD])
            preload(group.states, rows[i + AHEAD])
        cache = view_of(group, group.videos[row].edge)
        result[i] = _priority(cache, row, forecast.expected_of(group, row, now))


@compiled
def fetch_ahead(
    group: WholeArrays, number: int, rows: Ints, ranks: Floats, most: int, margin: float, now: float
) -> int:
    cache, fetched = view_of(group, number), 0
    for i, row in enumerate(rows):
        if fetched < most and _admit(cache, row, ranks[i], margin, now):
            note_prefetch(cache)
            forecast.reload_terms(cache, row)
            forecast.update(cache, row, now)
            fetched += 1
    return fetched


@inlined
def _priority(cache: WholeView, row: int, rate: float) -> float:
    """What a video is expected to save, in hits or bytes, for the room that it takes."""
    return np.inf if cache.group.videos[row].pinned_until else _per_room(cache, row, rate)


@inlined
def _per_room(cache: WholeView, row: int, rate: float) -> float:
    rules = cache.group.rules
    if rules.saves_bytes == cache.edge.in_bytes:
        return rate
    size = cache.group.videos[row].size or rules.default_size
    return rate * size if rules.saves_bytes else rate / size


@inlined
def _note_request(cache: WholeView, row: int, now: float) -> None:
    """Review the cache if that is due, and count a hit for calibration. Call before its update."""
    if forecast.is_review_due(cache.edge):
        _review(cache, now)
    rate = calibration.note_request(cache, row, now)
    if rate:
        calibration.note_hit(cache, row, rate, _per_room(cache, row, rate))


@inlined
def _review(cache: WholeView, now: float) -> None:
    held, hours = cache.held, calibration.hours_since_review(cache, now)
    forecast.begin_review(cache, now)
    for place in range(cache.edge.held):
        forecast.preload_held(cache, place + AHEAD)
        row = held.rows[place]
        rate = forecast.decay(cache, row, now)
        calibration.note_exposure(cache, row, hours * rate, _per_room(cache, row, rate))
    calibration.fit_if_due(cache)
    for place in range(cache.edge.held):
        preload(cache.group.videos, held.rows[min(place + 2 * AHEAD, cache.edge.held - 1)])
        row, video = held.rows[place], cache.group.videos[held.rows[place]]
        forecast.add_timing(cache, video)
        held.keys[place] = _priority(cache, row, video.expected)
    forecast.end_review(cache, 0.0, now)


@inlined
def _admit(cache: WholeView, row: int, priority: float, margin: float, now: float) -> bool:
    """Hold a video if all that must leave for it are weaker by `margin`, and by a write's price."""
    held, edge, room = cache.held, cache.edge, _room(cache, row)
    limit, before = edge.capacity - room, edge.held
    if limit < 0:
        return False
    if edge.in_bytes and room < FREE_SHARE * edge.capacity:
        limit -= int(FREE_SHARE * edge.capacity)
    if cache.group.rules.has_budget and priority < np.inf:
        weakest = held.keys[0] if edge.held else 0.0
        margin += write_budget.price(edge, weakest)
        if priority <= margin + (weakest if edge.used > limit else 0.0):
            return False
        if not write_budget.can_pay(edge, room):
            return False
    while edge.used > limit and held.keys[0] + margin < priority:
        key, leaver = held.keys[0], heap.pop(held)
        edge.used -= _room(cache, leaver)
        held.keys[edge.held], held.rows[edge.held] = key, leaver  # just past the heap's end
    if edge.used > limit:  # a video in its way is stronger, so no one leaves
        while edge.held < before:
            _hold(cache, held.rows[edge.held], held.keys[edge.held])
        return False
    for place in range(before - 1, edge.held - 1, -1):
        _announce(cache, held.rows[place], False, now)
    _hold(cache, row, priority)
    _announce(cache, row, True, now)
    edge.review_credit += forecast.CREDIT_PER_ADMISSION
    return True


@inlined
def _evict_overflow(cache: WholeView, now: float) -> None:
    while cache.edge.used > cache.edge.capacity:
        row = heap.pop(cache.held)
        cache.edge.used -= _room(cache, row)
        _announce(cache, row, False, now)


@inlined
def _hold(cache: WholeView, row: int, priority: float) -> None:
    heap.push(cache.held, row, priority)
    cache.edge.used += _room(cache, row)


@inlined
def _announce(cache: WholeView, row: int, admitted: bool, now: float) -> None:
    if announce(cache.group, row, admitted, now):
        written = _room(cache, row) if admitted else -_room(cache, row)
        write_budget.note_write(cache.group.rules, cache.edge, written)


@inlined
def _room(cache: WholeView, row: int) -> int:
    """Return what a video takes of the capacity."""
    size = cache.group.videos[row].size or cache.group.rules.default_size
    return size if cache.edge.in_bytes else 1
