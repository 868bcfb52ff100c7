"""The priorities of held videos, which are in a min-heap.

A video with wanted stretches ranks by the weakest of them. Any other ranks as one, by its hit
density.
"""

import numpy as np

from operators.edges.demand import calibration, forecast
from operators.edges.parts.hit_density import density, update_reach
from operators.edges.parts.tables import PartArrays, PartGroup, PartVideo, PartView
from operators.edges.tables import EdgeRules, view_of
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.model.preload import AHEAD, preload
from operators.stream import heap
from operators.stream.record import NONE


@compiled
def review(group: PartGroup, tables: PartArrays, edges: Ints, now: float, reload: bool) -> None:
    for number in edges:
        cache = view_of(group, number)
        if reload:
            forecast.reload_held(cache)
            cache.edge.used = 0
            for row in cache.held.rows[: cache.edge.held]:
                cache.edge.used += group.videos[row].size
        _review(cache, tables, now)


@compiled
def rekey_all(group: PartGroup, rows: Ints, now: float) -> None:
    for row in rows:
        rekey(view_of(group, group.videos[row].edge), row, now)


@compiled
def priorities(group: PartGroup, rows: Ints, now: float, result: Floats) -> None:
    for i, row in enumerate(rows):
        if i + AHEAD < len(rows):
            preload(group.videos, rows[i + AHEAD])
            preload(group.states, rows[i + AHEAD])
        expected = forecast.expected_of(group, row, now)
        result[i] = _best_priority(group.rules, group.videos[row], expected, now)


@compiled
def update_reaches(group: PartGroup, tables: PartArrays, rows: Ints) -> None:
    for row in rows:
        update_reach(tables.whole_reach[group.videos[row].edge], group.videos[row])


@compiled
def describe(
    group: PartGroup,
    rows: Ints,
    now: float,
    size: Ints,
    held_bytes: Ints,
    held_parts: Ints,
    worth: Floats,
) -> None:
    """Write the columns of `Holdings`."""
    rules = group.rules
    for i, row in enumerate(rows):
        preload(group.videos, rows[min(i + AHEAD, len(rows) - 1)])
        video = group.videos[row]
        is_held = video.place != NONE
        size[i] = (video.size or rules.default_size) // max(video.parts, 1)
        held_bytes[i], held_parts[i] = video.size * is_held, video.parts * is_held
        worth[i] = video.reach
        if is_held and not video.pinned_until:
            expected = forecast.expected_of(group, row, now)
            if expected > 0:
                best = _best_priority(rules, video, expected, now)
                worth[i] = best / _per_byte(rules, video, expected)


@inlined
def note_viewing(cache: PartView, tables: PartArrays, row: int, now: float) -> None:
    """Review the cache if that is due, and count a hit for calibration. Call before its update."""
    if forecast.is_review_due(cache.edge):
        _review(cache, tables, now)
    rate = calibration.note_request(cache, row, now)
    if rate:
        usual = _usual_priority(cache.group.rules, cache.group.videos[row], rate)
        calibration.note_hit(cache, row, rate, usual)


@inlined
def has_wanted_stretches(video: PartVideo) -> bool:
    """Whether any stretch ranks it, as otherwise there is no least reach among them."""
    return video.least_reach < np.inf


@inlined
def priority_of(rules: EdgeRules, video: PartVideo, expected: float, now: float) -> float:
    """What a video's weakest bytes are expected to save, in hits or bytes."""
    if video.pinned_until:
        return np.inf
    if has_wanted_stretches(video):
        return expected * video.least_reach
    return _per_byte(rules, video, density(video, expected, now))


@inlined
def rekey(cache: PartView, row: int, now: float) -> None:
    """Move a held video to its new priority, or to the bottom if it has outgrown the cache."""
    video = cache.group.videos[row]
    fits = video.size <= cache.edge.capacity or has_wanted_stretches(video)
    priority = priority_of(cache.group.rules, video, video.expected, now)
    heap.rekey(cache.held, row, priority if fits else -np.inf)


@inlined
def _best_priority(rules: EdgeRules, video: PartVideo, expected: float, now: float) -> float:
    """Like `priority_of`, but by its best stretch."""
    if has_wanted_stretches(video) and not video.pinned_until:
        return expected * video.reach
    return priority_of(rules, video, expected, now)


@inlined
def _usual_priority(rules: EdgeRules, video: PartVideo, rate: float) -> float:
    """Like `priority_of`, but without the viewers who are under way."""
    if has_wanted_stretches(video):
        return rate * video.least_reach
    return _per_byte(rules, video, rate * video.reach)


@inlined
def _per_byte(rules: EdgeRules, video: PartVideo, rate: float) -> float:
    if rules.saves_bytes:
        return rate
    return rate * max(video.parts, 1) / (video.size or rules.default_size)


@inlined
def _review(cache: PartView, tables: PartArrays, now: float) -> None:
    held, rules, videos = cache.held, cache.group.rules, cache.group.videos
    hours = calibration.hours_since_review(cache, now)
    forecast.begin_review(cache, now)
    for place in range(cache.edge.held):
        forecast.preload_held(cache, place + AHEAD)
        row = held.rows[place]
        rate = forecast.decay(cache, row, now)
        usual = _usual_priority(rules, videos[row], rate)
        calibration.note_exposure(cache, row, hours * rate, usual)
    calibration.fit_if_due(cache)
    for place in range(cache.edge.held):
        preload(videos, held.rows[min(place + 2 * AHEAD, cache.edge.held - 1)])
        video = videos[held.rows[place]]
        forecast.add_timing(cache, video)
        if not has_wanted_stretches(video):
            update_reach(tables.whole_reach[cache.number], video)
        held.keys[place] = priority_of(rules, video, video.expected, now)
    forecast.end_review(cache, now)
