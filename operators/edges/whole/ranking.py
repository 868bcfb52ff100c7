"""Ranking whole videos, and admitting each that outranks what it displaces.

Held videos are in a min-heap by priority. Under --min-uses a video is admitted if it will earn its
write, and takes room only from its next miss, at which the cache stores it.
"""

import numpy as np

from operators.edges import write_budget
from operators.edges.demand import calibration, forecast
from operators.edges.tables import (
    EdgeEvents,
    announce,
    is_selective,
    note_prefetch,
    view_of,
)
from operators.edges.whole.tables import WholeArrays, WholeEdge, WholeView
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.model.kernels import kernel
from operators.model.preload import AHEAD, preload
from operators.stream import heap
from operators.stream.record import NONE
from operators.stream.updates import REQUEST

# This share of a capacity in bytes is left to the misses that a cache stores before they are
# decided. A video that is larger than it may use it, or a small cache would lose a whole video.
FREE_SHARE = 0.015
# Under --min-uses, this share is left to what the cache stores by its own count, such as a burst of
# requests that is over before a decision could act.
SELECTIVE_FREE_SHARE = 0.16
# An eviction moves the cut-off this far toward its own priority. The cut-off also decays with the
# misses that are refused, as one that is too high would bring no eviction to correct it.
CUTOFF_STEP, CUTOFF_DECAY = 0.1, 0.05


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
            if events.kind[i] == REQUEST and (video.is_awaited or not is_held):
                _note_miss(cache, row, events.events[i], now)
            if is_candidate:
                _note_request(cache, row, now)
            if is_held or is_candidate:
                forecast.take_update(cache, events, i)
            if is_held:
                fits = _size(cache, row) <= cache.edge.capacity
                heap.rekey(
                    cache.held, row, _priority(cache, row, video.expected) if fits else -np.inf
                )
                _evict_overflow(cache, now)
            elif is_candidate and is_selective(cache.edge):
                _admit_before_miss(cache, row, now)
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
def charge_other_writes(group: WholeArrays) -> None:
    """At a tick, charge the budget for what the cache has stored by its own count of uses."""
    for number in range(len(group.edges)):
        edge = group.edges[number]
        if is_selective(edge):
            write_budget.note_unwanted_write(group.rules, edge, edge.bytes_written - edge.charged)
        edge.charged = edge.bytes_written


@compiled
def rekey(group: WholeArrays, rows: Ints) -> None:
    for row in rows:
        cache = view_of(group, group.videos[row].edge)
        heap.rekey(cache.held, row, _priority(cache, row, group.videos[row].expected))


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
    _evict_overflow(cache, now)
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
    forecast.end_review(cache, now)


@inlined
def _admit(cache: WholeView, row: int, priority: float, margin: float, now: float) -> bool:
    """Hold a video if all that must leave for it are weaker by `margin`, and by a write's price."""
    held, edge, room = cache.held, cache.edge, _room(cache, row)
    limit, before = edge.capacity - room, edge.held
    if limit < 0:
        return False
    if edge.in_bytes and room < FREE_SHARE * edge.capacity:
        limit -= int(FREE_SHARE * edge.capacity)
    if cache.group.rules.has_budget and priority < np.inf and not is_selective(edge):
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
def _admit_before_miss(cache: WholeView, row: int, now: float) -> None:
    edge, video = cache.edge, cache.group.videos[row]
    priority, required = (
        _priority(cache, row, video.expected),
        write_budget.required_gain(cache.group.rules, edge),
    )
    if (
        _size(cache, row) <= _limit(edge)
        and write_budget.gain(edge, video.expected, priority) >= required
    ):
        video.is_awaited = True
        _hold(cache, row, priority)
        _announce(cache, row, True, now)
        edge.review_credit += forecast.CREDIT_PER_ADMISSION
    else:
        edge.cutoff *= kernel(CUTOFF_DECAY / edge.capacity, _size(cache, row))


@inlined
def _note_miss(cache: WholeView, row: int, count: int, now: float) -> None:
    rules, edge, video, size = (
        cache.group.rules,
        cache.edge,
        cache.group.videos[row],
        _size(cache, row),
    )
    write_budget.note_miss(rules, edge, count * size, now)
    if video.is_awaited and now > video.admitted_at + rules.delay:
        video.is_awaited = False
        edge.used += size
        edge.charged += size
        write_budget.note_write(rules, edge, size)


@inlined
def _evict_overflow(cache: WholeView, now: float) -> None:
    edge = cache.edge
    while edge.used > _limit(edge):
        if cache.held.keys[0] == np.inf and edge.used <= edge.capacity:
            break  # only pinned videos are left
        priority, row = cache.held.keys[0], heap.pop(cache.held)
        if is_selective(edge) and _room(cache, row) and abs(priority) < np.inf:
            edge.cutoff += (priority - edge.cutoff) * CUTOFF_STEP
        edge.used -= _room(cache, row)
        _announce(cache, row, False, now)


@inlined
def _limit(edge: WholeEdge) -> int:
    return int(edge.capacity * (1 - SELECTIVE_FREE_SHARE)) if is_selective(edge) else edge.capacity


@inlined
def _hold(cache: WholeView, row: int, priority: float) -> None:
    heap.push(cache.held, row, priority)
    cache.edge.used += _room(cache, row)


@inlined
def _announce(cache: WholeView, row: int, admitted: bool, now: float) -> None:
    cache.group.videos[row].is_awaited &= admitted
    if announce(cache.group, row, admitted, now) and not is_selective(cache.edge):
        written = _room(cache, row) if admitted else -_room(cache, row)
        write_budget.note_write(cache.group.rules, cache.edge, written)


@inlined
def _room(cache: WholeView, row: int) -> int:
    """Return what a video takes of the capacity."""
    return 0 if cache.group.videos[row].is_awaited else _size(cache, row)


@inlined
def _size(cache: WholeView, row: int) -> int:
    """The same, once it is stored."""
    size = cache.group.videos[row].size or cache.group.rules.default_size
    return size if cache.edge.in_bytes else 1
