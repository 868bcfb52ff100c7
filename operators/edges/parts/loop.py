"""The loop that follows every viewing and every fetch at an edge.

For each fetch it updates the modelled disk (`contents.py`) and the counts that priorities come from
(`hit_density.py`, `stretches.py`). Then it lets `admission.py` decide.
"""

import numpy as np

from operators.edges import write_budget
from operators.edges.cache_model import disk
from operators.edges.cache_model.disk import USED
from operators.edges.demand import forecast
from operators.edges.parts import (
    admission,
    bounds,
    contents,
    eviction,
    fallback,
    hit_density,
    ranking,
    runs,
    selection,
    stretches,
)
from operators.edges.parts.tables import (
    PartArrays,
    PartGroup,
    PartRequests,
    PartVideo,
    PartView,
    is_followed,
    is_left_to_lru,
)
from operators.edges.tables import EdgeEvents, is_selective, mark_changed, view_of
from operators.model.arrays import Ints
from operators.model.compiled import compiled, inlined
from operators.model.preload import AHEAD, preload
from operators.stream.linked_lists import AFTER, BEFORE
from operators.stream.record import NONE
from operators.stream.updates import REQUEST


@compiled
def process(
    group: PartGroup, tables: PartArrays, events: EdgeEvents, fetches: PartRequests, done: Ints
) -> bool:
    """Apply updates and fetches in time order. Within an instant, updates come first.

    Return False if the pending changes need more room. `done` counts each edge's updates and
    fetches, so that another call goes on from there.
    """
    limit = len(group.pending_changes.items) - most_changes(
        len(group.videos), len(tables.stretches)
    )
    for number in range(len(group.edges)):
        cache = view_of(group, number)
        i, j = events.bounds[number] + done[number, 0], fetches.bounds[number] + done[number, 1]
        updates_end, fetches_end = events.bounds[number + 1], fetches.bounds[number + 1]
        while (i < updates_end or j < fetches_end) and group.pending_changes.length[0] <= limit:
            _preload_ahead(group, tables, events, fetches, i, j)
            is_update = j == fetches_end or (i < updates_end and events.due[i] <= fetches.due[j])
            row = events.row[i] if is_update else fetches.row[j]
            now = events.due[i] if is_update else fetches.due[j]
            if now > cache.edge.changed_at:
                bounds.write_listed(cache.edge, group.videos, tables, group.pending_changes)
            if is_update:
                _update(cache, tables, events, i)
                i += 1
            else:
                _fetch(cache, tables, fetches, j)
                j += 1
            if group.videos[row].place != NONE:
                ranking.rekey(cache, row, now)
            if admission.is_due(group.rules, cache.edge, tables, now):
                admission.decide(cache, tables, now)
        done[number, 0], done[number, 1] = i - events.bounds[number], j - fetches.bounds[number]
    return group.pending_changes.length[0] <= limit


@compiled
def most_changes(videos: int, stretches: int) -> int:
    """Return the most changes that one fetch can add, and then a tick's pins and prefetches."""
    return 2 * (2 * videos + stretches + 1)


@compiled
def mark_under_way(group: PartGroup, rows: Ints, now: float) -> None:
    """Have held videos published again at the next tick, if their worth is about to fade."""
    for row in rows:
        video = group.videos[row]
        if video.place != NONE and now - video.fetched_at < 10 * hit_density.UNDER_WAY_SECONDS:
            mark_changed(group, row)


@inlined
def _preload_ahead(
    group: PartGroup, tables: PartArrays, events: EdgeEvents, fetches: PartRequests, i: int, j: int
) -> None:
    if i + 2 < len(events.row):
        preload(group.videos, events.row[i + 2])
        preload(group.terms, events.row[i + 2])
        preload(tables.stretches, group.videos[events.row[i + 1]].first_stretch)
    if j + AHEAD < len(fetches.row):
        preload(tables.parts.rows, fetches.part[j + AHEAD])
        preload(tables.parts.links, fetches.part[j + AHEAD])
        preload(tables.stretches, fetches.stretch[j + AHEAD])
        soon = fetches.part[j + AHEAD // 2]
        preload(tables.parts.links, tables.parts.links[soon, USED, BEFORE])
        preload(tables.parts.links, tables.parts.links[soon, USED, AFTER])


@inlined
def _update(cache: PartView, tables: PartArrays, events: EdgeEvents, i: int) -> None:
    group, row, now = cache.group, events.row[i], events.due[i]
    video, count = group.videos[row], events.events[i]
    if events.kind[i] == REQUEST:
        ranking.note_viewing(cache, tables, row, now)
        stretches.note_viewings(tables.stretch_reach[cache.number], video, tables, count)
        if not ranking.has_wanted_stretches(video):
            hit_density.note_viewings(tables.whole_reach[cache.number], video, count, now)
        elif is_left_to_lru(group.rules, cache.edge, video, now):
            video.least_reach = 0
    forecast.take_update(cache, events, i)
    if events.kind[i] == REQUEST:
        fallback.note_viewings(cache.edge, video, count, now)
        if is_selective(cache.edge) and video.first_stretch != NONE:
            selection.consider_stretches(cache, tables, row, NONE, now)


@inlined
def _fetch(cache: PartView, tables: PartArrays, fetches: PartRequests, j: int) -> None:
    group, edge, row, now = cache.group, cache.edge, fetches.row[j], fetches.due[j]
    video, entry, size = group.videos[row], fetches.part[j], fetches.size[j]
    edge.requests += 1
    edge.bytes_requested += size
    hit_density.note_fetch(video, now)
    tables.parts.rows[entry].video, number, position = row, fetches.stretch[j], fetches.position[j]
    if not size or size > edge.capacity:
        return
    is_new = number != NONE and tables.stretches[number].video == NONE
    if is_new and not stretches.link(video, row, tables, number, now):
        number = NONE
    contents.make_room(group, edge, tables, now)
    if number != NONE:
        entry = runs.entry_of(edge, tables, entry, number, position)
    part = tables.parts.rows[entry]
    is_hit = part.on_disk
    if number == NONE and is_hit:
        hit_density.note_hit(tables.whole_reach[cache.number], video, part, size, now)
    elif number == NONE:
        age = now - part.missed_at if is_followed(edge, part, now) else np.inf
        hit_density.note_miss(video, age)
    baseline = fetches.baseline_weight[j], fetches.baseline_hit[j]
    fallback.note_fetch(edge, size, is_hit, *baseline)
    _serve(cache, tables, video, entry, number, size, now)
    if number != NONE:
        stretch, curve = tables.stretches[number], tables.stretch_reach[cache.number]
        stretch.part_size = size
        stretches.note_position(video, tables, number, position, now)
        if stretches.note_fetch(edge, curve, tables, number, position, now):
            admission.add_candidate(edge, tables, number)
        if not is_hit:
            contents.join_run(edge, video, tables, entry, number, position, size)
        if stretch.wanted:
            video.least_reach = min(video.least_reach, stretch.reach)
    elif not ranking.has_wanted_stretches(video):
        hit_density.update_reach(tables.whole_reach[cache.number], video)
        if video.place == NONE and video.first_stretch == NONE:
            if is_selective(edge):
                selection.consider_video(cache, tables, row, now)
            else:
                admission.consider_video(cache, tables, row, now)
    if not part.wanted:
        eviction.note_refusal(group.rules, edge, tables, size)
    contents.make_room(group, edge, tables, now)


@inlined
def _serve(
    cache: PartView,
    tables: PartArrays,
    video: PartVideo,
    number: int,
    stretch: int,
    size: int,
    now: float,
) -> None:
    """Count a hit, or store a miss. A part that has grown or has a new owner is counted anew."""
    rules, edge, part = cache.group.rules, cache.edge, tables.parts.rows[number]
    stored = part.size if part.on_disk else 0
    if stored:
        edge.hits += 1
        edge.bytes_hit += size
        disk.touch(edge, tables.parts, number)
        if size <= stored and part.stretch == stretch:
            return
    else:
        write_budget.note_miss(rules, edge, size, now)
    if part.counted:
        size = max(size, part.size)  # an aborted response is smaller than its part
        contents.uncount(edge, video, tables, number)
    if stored:
        disk.resize(edge, part, size)
    else:
        prepared = contents.is_prepared(rules, video, tables, stretch, now)
        if not contents.miss(rules, edge, video, tables, number, size, prepared, now):
            return
    contents.count(edge, video, tables, number, stretch)
    contents.note_write(rules, edge, size - stored, part.wanted)
    if part.wanted:
        mark_changed(cache.group, part.video)
    else:
        contents.make_spare(rules, edge, tables, number, now)
