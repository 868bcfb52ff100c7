"""When an edge decides, and what it admits of the misses that the cache has stored.

Whatever outranks the edge's cut-off by a margin is admitted, and `eviction.py` then makes room.
Under --min-uses, `selection.py` chooses instead.
"""

import numpy as np

from operators.edges import write_budget
from operators.edges.demand import forecast
from operators.edges.parts import (
    bounds,
    contents,
    eviction,
    ranking,
    selection,
    stretches,
    wanted,
)
from operators.edges.parts.eviction import NEARLY_FULL, ROUND_SECONDS, ROUND_SHARE
from operators.edges.parts.tables import (
    PartArrays,
    PartEdge,
    PartGroup,
    PartView,
)
from operators.edges.parts.wanted import MARGIN
from operators.edges.tables import EdgeRules, is_selective, mark_changed, note_prefetch, view_of
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.stream.record import NONE


@inlined
def is_due(rules: EdgeRules, edge: PartEdge, tables: PartArrays, now: float) -> bool:
    """Whether to call `decide`. Only misses that stay on the disk can wait for a round."""
    missed = edge.bytes_requested - edge.bytes_hit - edge.missed_by_change
    return (
        not tables.partial
        or rules.has_budget
        or is_selective(edge)
        or not edge.changed_at < now < edge.changed_at + ROUND_SECONDS
        or missed >= ROUND_SHARE * edge.capacity
        or edge.stored < NEARLY_FULL * edge.capacity
    )


@inlined
def add_candidate(edge: PartEdge, tables: PartArrays, number: int) -> None:
    """List a stretch that a viewer has entered, for the next call of `decide`."""
    stretch = tables.stretches[number]
    stretch.is_candidate, stretch.next_candidate = True, edge.first_candidate
    edge.first_candidate, edge.candidates = number, edge.candidates + 1


@inlined
def consider_video(cache: PartView, tables: PartArrays, row: int, now: float) -> None:
    """Admit a video that has no stretches, if it is worth it."""
    video = cache.group.videos[row]
    forecast.update(cache, row, now)
    priority = ranking.priority_of(cache.group.rules, video, video.expected, now)
    if _is_worth(cache, tables, priority / MARGIN, video.size):
        wanted.admit(cache, tables, row, priority, now)


@inlined
def decide(cache: PartView, tables: PartArrays, now: float) -> None:
    """Consider the candidates, and make room."""
    edge = cache.edge
    while edge.first_candidate != NONE:
        number, stretch = edge.first_candidate, tables.stretches[edge.first_candidate]
        edge.first_candidate, stretch.is_candidate = stretch.next_candidate, False
        edge.candidates -= 1
        if is_selective(edge):
            selection.consider_stretches(cache, tables, stretch.video, number, now)
        else:
            _consider_stretches(cache, tables, number, now)
    eviction.make_room(cache, tables, now)


@compiled
def flush_decisions(
    group: PartGroup, tables: PartArrays, rows: Ints, edges: Ints, now: float
) -> None:
    """Mark all stretches of the videos in `rows` wanted, then evict to capacity at `edges`."""
    for number in range(len(group.edges)):
        if group.edges[number].changed_at < now:
            bounds.write_listed(group.edges[number], group.videos, tables, group.pending_changes)
    for row in rows:
        video, number = group.videos[row], group.videos[row].first_stretch
        while number != NONE:
            wanted.set_stretch(
                group.rules,
                group.edges[video.edge],
                video,
                tables,
                tables.stretches[number],
                True,
                now,
            )
            number = tables.stretches[number].next
        contents.update_pinned_room(group.edges[video.edge], video)
        bounds.note_change(group.edges[video.edge], video, row, now)
    for number in edges:
        decide(view_of(group, number), tables, now)
    for number in range(len(group.edges)):
        bounds.write_listed(group.edges[number], group.videos, tables, group.pending_changes)


@compiled
def fetch_ahead(
    group: PartGroup,
    tables: PartArrays,
    number: int,
    rows: Ints,
    ranks: Floats,
    most: int,
    now: float,
) -> int:
    cache, fetched = view_of(group, number), 0
    for i, row in enumerate(rows):
        if fetched < most and wanted.admit(cache, tables, row, ranks[i], now):
            note_prefetch(cache)
            forecast.reload_terms(cache, row)
            forecast.update(cache, row, now)
            fetched += 1
    return fetched


@inlined
def _is_worth(cache: PartView, tables: PartArrays, priority: float, size: int) -> bool:
    rules, edge = cache.group.rules, cache.edge
    cutoff = (
        edge.cutoff if edge.used + size > NEARLY_FULL * eviction.room(rules, edge, tables) else 0.0
    )
    if not rules.has_budget or priority == np.inf:
        return priority >= cutoff
    price = write_budget.price(edge, max(edge.cutoff, edge.usual_cutoff))
    return priority > cutoff + price and write_budget.can_pay(edge, size)


@inlined
def _consider_stretches(cache: PartView, tables: PartArrays, number: int, now: float) -> None:
    """Want the stretches that are worth it, from this one to the end of its rendition.

    Once one with parts is admitted, the empty ones after it are decided too, which saves a message
    as the viewer gets to each.
    """
    group, edge, row = cache.group, cache.edge, tables.stretches[number].video
    video, has_admitted = group.videos[row], False
    if video.place == NONE and video.size > edge.capacity:
        return  # its parts without a position alone would not fit
    forecast.update(cache, row, now)
    curve = tables.stretch_reach[cache.number]
    stretches.appraise(group.rules, edge, curve, video, tables, number, now)
    while number != NONE:
        stretch = tables.stretches[number]
        priority = np.inf if video.pinned_until else stretch.priority
        is_open = priority > 0 and not stretch.wanted and (stretch.size > 0 or has_admitted)
        if is_open and _is_worth(
            cache, tables, priority / (1 if has_admitted else MARGIN), stretch.size
        ):
            if video.place == NONE:
                wanted.admit_in_part(cache, tables, row, now)
            wanted.set_stretch(group.rules, edge, video, tables, stretch, True, now)
            contents.note_admission(group.rules, edge, stretch.size)
            video.least_reach = min(video.least_reach, stretch.reach if stretch.size else np.inf)
            has_admitted = True
        number = stretches.after(tables, number)
    if has_admitted:
        bounds.note_change(edge, video, row, now)
        mark_changed(group, row)
    if video.place != NONE:
        ranking.rekey(cache, row, now)
