"""Releasing the weakest videos and stretches, once the wanted bytes outgrow their room.

They go in a batch, and the last of them sets the cut-off. Released parts stay on the disk until it
needs their room, so batches cost few hits and save many messages.

A video with wanted stretches has a lower bound on its weakest as its key in the heap. That is made
exact only when it comes to the top.
"""

import numpy as np

from operators.edges.cache_model import disk
from operators.edges.parts import bounds, contents, hit_density, ranking, stretches, wanted
from operators.edges.parts.tables import (
    PartArrays,
    PartEdge,
    PartVideo,
    PartView,
)
from operators.edges.tables import (
    EdgeRules,
    is_selective,
    mark_changed,
)
from operators.model.compiled import inlined
from operators.model.kernels import kernel
from operators.settings import FULL_SHARE, SHORTEST_HOLD_SECONDS
from operators.stream import heap
from operators.stream.record import NONE

NEARLY_FULL = 0.97  # below this share of the room, there is room for anything
BATCH_SHARE = 0.005  # of the capacity
ALONG = 1.1  # a video's stretches that are within this factor of its weakest go with it
CUTOFF_STEP = 0.3  # how far a batch moves the cut-off down toward the weakest that is left
# Under --partial, a full edge decides in rounds: after this long, or after missing this share of
# its capacity. The parts in question wait on the disk as spare ones.
ROUND_SECONDS, ROUND_SHARE = 25.0, 0.015
# Under --min-uses releases are rare, so the cut-off is a mean over this share of the capacity.
CUTOFF_MEMORY = 0.02
# Under --min-uses at least this share of the capacity stays unwanted. The cache evicts from it, and
# the less there is, the more often the agent must refresh the rest.
SELECTIVE_RESERVE = 0.02


@inlined
def make_room(cache: PartView, tables: PartArrays, now: float) -> None:
    edge = cache.edge
    limit, batch = room(cache.group.rules, edge, tables), BATCH_SHARE * edge.capacity
    # Evict early, to share a pending message.
    if edge.used > (limit - batch / 2 if now <= edge.changed_at else limit):
        _release_weakest(cache, tables, limit - batch, now)


@inlined
def room(rules: EdgeRules, edge: PartEdge, tables: PartArrays) -> float:
    """Return the bytes that may be wanted, which leaves room for the misses that wait."""
    waiting = edge.usual_undecided
    if is_selective(edge):
        waiting = max(waiting, SELECTIVE_RESERVE * edge.capacity)
    elif tables.partial:
        per_round = waiting * ROUND_SECONDS / (rules.delay + SHORTEST_HOLD_SECONDS)
        waiting += min(per_round, ROUND_SHARE * edge.capacity) / 2
    most = contents.MOST_RESERVE * edge.capacity
    reserve = min(waiting, most)
    if disk.keeps_spares(edge, rules.has_budget):  # or else any further room would stay empty
        reserve = max(reserve, min(edge.reserve, most), edge.yielded)
    return FULL_SHARE * edge.capacity - reserve - edge.pinned_room


@inlined
def note_refusal(rules: EdgeRules, edge: PartEdge, tables: PartArrays, size: int) -> None:
    """Lower the cut-off a little, as one that is too high would bring no release to correct it.

    Under --min-uses most misses are refused, which says nothing unless there is room to spare.
    """
    if not is_selective(edge):
        edge.cutoff *= kernel(1 / edge.capacity, size)
    elif edge.used <= NEARLY_FULL * room(rules, edge, tables):
        edge.cutoff *= kernel(CUTOFF_STEP / edge.capacity, size)


@inlined
def _release_weakest(cache: PartView, tables: PartArrays, limit: float, now: float) -> None:
    group, edge, held = cache.group, cache.edge, cache.held
    while edge.held and edge.used > limit:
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
        size = video.size
        weakest = _release_stretches(group.rules, edge, video, tables, ALONG * priority, now)
        if priority < np.inf:
            _note_release(edge, priority, size - video.size if weakest < np.inf else size)
        if weakest == np.inf and size > video.size > size / 2:  # mostly parts with no position
            hit_density.update_reach(tables.whole_reach[cache.number], video)
            weakest = ranking.priority_of(cache.group.rules, video, video.expected, now)
        if weakest < np.inf:
            mark_changed(group, row)
            heap.rekey(held, row, weakest)
        else:
            _release_stretches(group.rules, edge, video, tables, np.inf, now)
            wanted.note_eviction(cache, tables, heap.pop(held), now)
    if edge.held and held.keys[0] < edge.cutoff and not is_selective(edge):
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

    One that does not rank the video costs nothing, so it is released only to join up
    with the one before it.
    """
    number, weakest, is_released, video.least_reach = video.first_stretch, np.inf, False, np.inf
    while number != NONE:
        stretch = tables.stretches[number]
        is_released &= stretches.before(tables, number) != NONE
        if stretch.wanted:
            ranks = stretches.ranks_video(edge, stretch)
            is_weak = stretch.priority <= priority and (is_released or ranks)
            is_released = is_weak or priority == np.inf
            if is_released:
                wanted.set_stretch(rules, edge, video, tables, stretch, False, now)
                contents.release(rules, edge, tables, stretch.first_part, now)
            elif ranks:
                weakest = min(weakest, stretch.priority)
                video.least_reach = min(video.least_reach, stretch.reach)
        number = stretch.next
    return weakest


@inlined
def _note_release(edge: PartEdge, priority: float, freed: int) -> None:
    if is_selective(edge):
        # One stretch with a viewer just behind it must not raise the bar for hours.
        priority = min(priority, 4 * edge.cutoff) if edge.cutoff else priority
        edge.cutoff += (priority - edge.cutoff) * min(freed / (CUTOFF_MEMORY * edge.capacity), 1)
    else:
        edge.cutoff = max(edge.cutoff, priority)
