"""Admitting videos and stretches, and releasing the weakest to make room.

Whatever outranks the edge's cut-off by a margin is admitted. Once the wanted bytes outgrow their
room, the weakest are released in a batch, and the last of them sets the cut-off. Released parts
stay on the disk until it needs their room, so batches cost few hits and save many messages.

Held videos are in the edge's heap. One that is held in stretches has a lower bound on its weakest
stretch as its key, which is made exact only when it comes to the top.
"""

import numpy as np

from operators.edges import write_budget
from operators.edges.demand import forecast
from operators.edges.parts import bounds, contents, hit_density, ranking, stretches
from operators.edges.parts.tables import (
    PartArrays,
    PartEdge,
    PartGroup,
    PartVideo,
    PartView,
    Stretch,
)
from operators.edges.tables import (
    EdgeRules,
    announce,
    mark_changed,
    note_prefetch,
    view_of,
)
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.model.kernels import kernel
from operators.settings import FULL_SHARE, SHORTEST_HOLD_SECONDS
from operators.stream import heap
from operators.stream.record import (
    NONE,
)

MARGIN = 1.3  # over the cut-off, so that little is admitted only to be released again
NEARLY_FULL = 0.97  # below this share of the room, everything is admitted
BATCH_SHARE = 0.005  # of the capacity
ALONG = 1.1  # a video's stretches that are within this factor of its weakest go with it
CUTOFF_STEP = 0.3  # how far a batch moves the cut-off down toward the weakest that is left
# Under --partial, a full edge decides in rounds: after this long, or after missing this share of
# its capacity. The parts in question wait on the disk as spare ones.
ROUND_SECONDS, ROUND_SHARE = 25.0, 0.015


@inlined
def is_due(rules: EdgeRules, edge: PartEdge, tables: PartArrays, now: float) -> bool:
    """Whether to call `decide`. Under a write budget, misses do not stay long enough to wait."""
    missed = edge.bytes_requested - edge.bytes_hit - edge.missed_by_change
    return (
        not tables.partial
        or rules.has_budget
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
def note_refusal(edge: PartEdge, size: int) -> None:
    """Lower the cut-off a little, as one that is too high would bring no release to correct it."""
    edge.cutoff *= kernel(1 / edge.capacity, size)


@inlined
def consider_video(cache: PartView, tables: PartArrays, row: int, now: float) -> None:
    """Admit a video that has no stretches, if it is worth it."""
    video = cache.group.videos[row]
    forecast.update(cache, row, now)
    priority = ranking.priority_of(cache.group.rules, video, video.expected, now)
    if _is_worth(cache, tables, priority / MARGIN, video.size):
        _admit(cache, tables, row, priority, now)


@inlined
def decide(cache: PartView, tables: PartArrays, now: float) -> None:
    """Consider the candidates, and make room."""
    rules, edge = cache.group.rules, cache.edge
    while edge.first_candidate != NONE:
        number, stretch = edge.first_candidate, tables.stretches[edge.first_candidate]
        edge.first_candidate, stretch.is_candidate = stretch.next_candidate, False
        edge.candidates -= 1
        _consider_stretches(cache, tables, number, now)
    room, batch = _room(rules, edge, tables), BATCH_SHARE * edge.capacity
    # Evict early, to share a pending message.
    if edge.used > (room - batch / 2 if now <= edge.changed_at else room):
        _release_weakest(cache, tables, room - batch, now)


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
            _set_wanted(group.edges[video.edge], video, tables, tables.stretches[number], True)
            number = tables.stretches[number].next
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
        if fetched < most and _admit(cache, tables, row, ranks[i], now):
            note_prefetch(cache)
            forecast.reload_terms(cache, row)
            forecast.update(cache, row, now)
            fetched += 1
    return fetched


@inlined
def _room(rules: EdgeRules, edge: PartEdge, tables: PartArrays) -> float:
    """Return the bytes that may be wanted, which leaves room for the misses that wait."""
    waiting = edge.usual_undecided
    if tables.partial:
        per_round = waiting * ROUND_SECONDS / (rules.delay + SHORTEST_HOLD_SECONDS)
        waiting += min(per_round, ROUND_SHARE * edge.capacity) / 2
    reserve = min(max(edge.reserve, waiting), contents.MOST_RESERVE * edge.capacity)
    return FULL_SHARE * edge.capacity - reserve - edge.pinned_room


@inlined
def _is_worth(cache: PartView, tables: PartArrays, priority: float, size: int) -> bool:
    rules, edge = cache.group.rules, cache.edge
    cutoff = edge.cutoff if edge.used + size > NEARLY_FULL * _room(rules, edge, tables) else 0.0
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
        is_open = not stretch.wanted and (stretch.size > 0 or has_admitted)
        if is_open and _is_worth(
            cache, tables, priority / (1 if has_admitted else MARGIN), stretch.size
        ):
            if video.place == NONE:
                _admit_in_part(cache, tables, row, now)
            _set_wanted(edge, video, tables, stretch, True)
            contents.note_write(group.rules, edge, stretch.size)
            video.least_reach = min(video.least_reach, stretch.reach if stretch.size else np.inf)
            has_admitted = True
        number = stretches.after(tables, number)
    if has_admitted:
        bounds.note_change(edge, video, row, now)
        mark_changed(group, row)
    if video.place != NONE:
        ranking.rekey(cache, row, now)


@inlined
def _admit_in_part(cache: PartView, tables: PartArrays, row: int, now: float) -> None:
    """Admit a video without the renditions that have parts on the disk.

    The others start out wanted, as consumers assume, so the message need not name them.
    """
    _admit(cache, tables, row, np.inf, now)
    video, number = cache.group.videos[row], cache.group.videos[row].first_stretch
    while number != NONE:
        last, size = number, tables.stretches[number].size
        while stretches.after(tables, last) != NONE:
            last = tables.stretches[last].next
            size += tables.stretches[last].size
        while number != tables.stretches[last].next:
            _set_wanted(cache.edge, video, tables, tables.stretches[number], size == 0)
            number = tables.stretches[number].next


@inlined
def _release_weakest(cache: PartView, tables: PartArrays, room: float, now: float) -> None:
    group, edge, held = cache.group, cache.edge, cache.held
    while edge.held and edge.used > room:
        row, video, priority = held.rows[0], group.videos[held.rows[0]], held.keys[0]
        if video.pinned_until and edge.used <= edge.capacity:
            break  # only pinned videos are left
        if ranking.has_wanted_stretches(video) and not video.pinned_until:
            curve = tables.stretch_reach[cache.number]
            priority = stretches.appraise_all(group.rules, edge, curve, video, tables, now)
            heap.rekey(held, row, priority)
            if held.rows[0] != row:
                continue
        bounds.note_change(edge, video, row, now)
        if priority < np.inf:
            edge.cutoff = max(edge.cutoff, priority)
        size, weakest = (
            video.size,
            _release_stretches(group.rules, edge, video, tables, ALONG * priority, now),
        )
        if weakest == np.inf and size > video.size > size / 2:  # mostly parts with no position
            hit_density.update_reach(tables.whole_reach[cache.number], video)
            weakest = ranking.priority_of(cache.group.rules, video, video.expected, now)
        if weakest < np.inf:
            mark_changed(group, row)
            heap.rekey(held, row, weakest)
        else:
            _release_stretches(group.rules, edge, video, tables, np.inf, now)
            _evict_weakest(cache, tables, now)
    if edge.held and held.keys[0] < edge.cutoff:
        edge.cutoff += (held.keys[0] - edge.cutoff) * CUTOFF_STEP


@inlined
def _release_stretches(
    rules: EdgeRules,
    edge: PartEdge,
    video: PartVideo,
    tables: PartArrays,
    priority: float,
    now: float,
) -> float:
    """Release the stretches that are no stronger than `priority`. Return the weakest that is left.

    An empty one costs nothing, so it is released only to join up with the one before it.
    """
    number, weakest, is_released, video.least_reach = video.first_stretch, np.inf, False, np.inf
    while number != NONE:
        stretch = tables.stretches[number]
        is_released &= stretches.before(tables, number) != NONE
        if stretch.wanted:
            is_weak = stretch.priority <= priority and (is_released or stretch.size > 0)
            is_released = is_weak or priority == np.inf
            if is_released:
                _set_wanted(edge, video, tables, stretch, False)
                contents.release(rules, edge, tables, stretch.first_part, now)
            elif stretch.size:
                weakest = min(weakest, stretch.priority)
                video.least_reach = min(video.least_reach, stretch.reach)
        number = stretch.next
    return weakest


@inlined
def _set_wanted(
    edge: PartEdge, video: PartVideo, tables: PartArrays, stretch: Stretch, wanted: bool
) -> None:
    sign = int(wanted) - int(stretch.wanted)
    stretch.wanted, stretch.changed = wanted, True
    video.size += sign * stretch.size
    video.parts += sign * stretch.parts
    edge.used += sign * stretch.size
    if sign:
        contents.set_wanted(tables, stretch.first_part, wanted)


@inlined
def _admit(cache: PartView, tables: PartArrays, row: int, priority: float, now: float) -> bool:
    """Hold a video, unless it is larger than the disk. Nothing leaves for it until `decide`."""
    edge, video = cache.edge, cache.group.videos[row]
    if video.size > edge.capacity:
        return False
    heap.push(cache.held, row, priority)
    edge.used += video.size
    edge.review_credit += forecast.CREDIT_PER_ADMISSION
    announce(cache.group, row, True, now)
    contents.set_wanted(tables, video.first_part, True)
    contents.note_write(cache.group.rules, edge, video.size)
    return True


@inlined
def _evict_weakest(cache: PartView, tables: PartArrays, now: float) -> None:
    rules, row = cache.group.rules, heap.pop(cache.held)
    video = cache.group.videos[row]
    cache.edge.used -= video.size
    if announce(cache.group, row, False, now):
        contents.note_write(rules, cache.edge, -video.size)
    contents.release(rules, cache.edge, tables, video.first_part, now)
