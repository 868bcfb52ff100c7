"""The parts on an edge's modelled disk, and what they add to the size of a stretch or a video.

The disk follows `cache_model/disk.py`. Here a decision is known before it acts, so an unwanted part
joins the spare ones at once, and spends its grace period among them.

If no spare part may be removed yet, the cache drops its least recently used one, wanted or not. The
job therefore leaves some room to spare parts. Beyond what undecided misses need, that reserve
adapts as in ARC (Megiddo and Modha, FAST 2003): it grows with each miss of a part that was never
wanted and has only just left, and shrinks with each such miss of a part that was wanted.
"""

import math

from operators.edges import write_budget
from operators.edges.cache_model import disk
from operators.edges.cache_model.disk import NO_QUEUE, OWNED, QUEUED, SPARE
from operators.edges.parts import runs
from operators.edges.parts.tables import (
    LINGERING,
    NEVER,
    Part,
    PartArrays,
    PartEdge,
    PartGroup,
    PartVideo,
    is_ghost,
    is_left_to_lru,
)
from operators.edges.tables import EdgeRules, is_selective
from operators.model.compiled import compiled, inlined
from operators.model.kernels import kernel
from operators.settings import HOLD_SECONDS, SHORTEST_HOLD_SECONDS
from operators.stream.linked_lists import appended, following, removed
from operators.stream.record import NONE

# In sizes of the part that missed. Live videos depend on the reserve alone, so the larger their
# share of the misses, the faster it moves.
RESERVE_STEP, LIVE_RESERVE_STEP = 0.25, 40.0
LIVE_MEMORY = 1024  # misses
MOST_RESERVE = 0.95  # of the capacity


@inlined
def is_prepared(
    rules: EdgeRules, video: PartVideo, tables: PartArrays, stretch: int, now: float
) -> bool:
    """Whether the decisions that have reached the cache want a part of this stretch or video."""
    if stretch != NONE:
        return tables.stretches[stretch].wanted != (now <= tables.stretches[stretch].acts_at)
    if video.place != NONE:
        return now > video.admitted_at + rules.delay
    return now <= video.evicted_at + rules.delay


@inlined
def miss(
    rules: EdgeRules,
    edge: PartEdge,
    video: PartVideo,
    tables: PartArrays,
    number: int,
    size: int,
    prepared: bool,
    now: float,
) -> bool:
    """Let the cache take a miss. Return whether it has stored the part."""
    part = tables.parts.rows[number]
    edge.live_share += (is_left_to_lru(rules, edge, video, now) - edge.live_share) / LIVE_MEMORY
    if is_ghost(edge, part) and disk.keeps_spares(edge, rules.has_budget):
        step = (RESERVE_STEP + LIVE_RESERVE_STEP * edge.live_share) * part.size
        step = -step if part.was_wanted else step
        edge.reserve = min(max(edge.reserve + step, 0.0), MOST_RESERVE * edge.capacity)
        part.dropped_before = NEVER
    part.missed_at, part.missed_before = now, edge.bytes_requested - edge.bytes_hit
    _stop_lingering(edge, tables, number)
    runs.end(tables, number)  # whoever has come to a run's last key has used the others too
    if not disk.miss(edge, tables.parts, number, size, prepared):
        disk.enqueue(edge, tables.parts, number, SPARE)
        return False
    part.was_wanted = False
    left = kernel(1 / (rules.delay + SHORTEST_HOLD_SECONDS), now - edge.missed_at)
    edge.undecided, edge.missed_at = edge.undecided * left + size, now
    edge.usual_undecided += (edge.undecided - edge.usual_undecided) / 256
    return True


@inlined
def note_write(rules: EdgeRules, edge: PartEdge, size: int, wanted: bool) -> None:
    """Count a part that was stored. Without --min-uses, only wanted ones count."""
    if wanted:
        write_budget.note_write(rules, edge, size)
    elif is_selective(edge):
        write_budget.note_unwanted_write(rules, edge, size)
    edge.bytes_written += size if wanted or is_selective(edge) else 0


@inlined
def note_admission(rules: EdgeRules, edge: PartEdge, size: int) -> None:
    """Count stored parts that have become wanted. A negative size takes that back."""
    if not is_selective(edge):
        note_write(rules, edge, size, True)


@inlined
def count(edge: PartEdge, video: PartVideo, tables: PartArrays, number: int, stretch: int) -> None:
    """Add a part to the size of its stretch, or of its video if `stretch` is NONE."""
    part, links = tables.parts.rows[number], tables.parts.links
    part.counted, part.stretch = True, stretch
    if stretch == NONE:
        video.first_part = appended(links, OWNED, video.first_part, number)
        part.wanted = video.place != NONE
    else:
        owner = tables.stretches[stretch]
        owner.first_part = appended(links, OWNED, owner.first_part, number)
        part.wanted = owner.wanted
    _resize(edge, video, tables, part, 1)


@inlined
def uncount(edge: PartEdge, video: PartVideo, tables: PartArrays, number: int) -> None:
    part, links = tables.parts.rows[number], tables.parts.links
    _resize(edge, video, tables, part, -1)
    if part.stretch == NONE:
        video.first_part = removed(links, OWNED, video.first_part, number)
    else:
        owner = tables.stretches[part.stretch]
        owner.first_part = removed(links, OWNED, owner.first_part, number)
    runs.end(tables, number)
    part.counted, part.stretch, part.wanted = False, NONE, False


@inlined
def join_run(
    edge: PartEdge,
    video: PartVideo,
    tables: PartArrays,
    number: int,
    stretch: int,
    position: int,
    size: int,
) -> None:
    """Let a part that has just missed take over the run before it, or begin one."""
    part, most = tables.parts.rows[number], runs.most_parts(edge, size)
    if most < 2:
        return
    before = runs.continued(tables, number, stretch, position, most)
    if before == NONE and not runs.has_room(tables, stretch):
        return
    if part.on_disk:
        uncount(edge, video, tables, number)
    step = length = 1
    if before != NONE:
        other = tables.parts.rows[before]
        step, length = position - tables.runs[before].last, other.run_length + 1
        if part.on_disk:
            disk.resize(edge, part, part.size + other.size)
        _forget(edge, video, tables, before)
    runs.begin(tables, number, stretch, position, step, length)
    if part.on_disk:
        count(edge, video, tables, number, stretch)


@inlined
def make_spare(
    rules: EdgeRules, edge: PartEdge, tables: PartArrays, number: int, now: float
) -> None:
    _stop_lingering(edge, tables, number)
    tables.parts.rows[number].grace_until = now + rules.delay + SHORTEST_HOLD_SECONDS
    disk.enqueue(edge, tables.parts, number, SPARE)


@inlined
def update_pinned_room(edge: PartEdge, video: PartVideo) -> None:
    """Set aside only what a pinned video still lacks of its stated size."""
    lacking = max(video.pinned_size - video.size, 0)
    edge.pinned_room += lacking - video.pinned_room
    video.pinned_room = lacking


@inlined
def set_wanted(tables: PartArrays, first: int, wanted: bool) -> None:
    """Tell the parts of a stretch or a video, given its first, whether it is wanted."""
    number = first
    while number != NONE:
        tables.parts.rows[number].wanted = wanted
        number = following(tables.parts.links, OWNED, first, number)


@inlined
def release(rules: EdgeRules, edge: PartEdge, tables: PartArrays, first: int, now: float) -> None:
    """Make spare the parts of a stretch or a video that is no longer wanted, given its first."""
    number = first
    while number != NONE:
        tables.parts.rows[number].wanted, tables.parts.rows[number].was_wanted = False, True
        make_spare(rules, edge, tables, number, now)
        number = following(tables.parts.links, OWNED, first, number)


@inlined
def make_room(group: PartGroup, edge: PartEdge, tables: PartArrays, now: float) -> None:
    """Remove parts as the agent and the cache would."""
    parts, level = tables.parts.rows, disk.removal_level(edge, group.rules.has_budget)
    while True:
        number = disk.next_victim(edge, tables.parts, level, now)
        if number == NONE:
            break
        _drop(edge, group.videos[parts[number].video], tables, number)
    # A consumer of whole videos may keep the misses of one hold before an admission. So a part
    # lingers in its video's size for that long, even if it has left this model's disk.
    kept_since = now if tables.partial else now - HOLD_SECONDS
    while edge.first_lingering != NONE and parts[edge.first_lingering].missed_at < kept_since:
        number, part = edge.first_lingering, parts[edge.first_lingering]
        _stop_lingering(edge, tables, number)
        # A wanted one stays counted for its next miss, unless only stored parts take room.
        if not part.wanted or is_selective(edge):
            video = group.videos[part.video]
            # What was seen of a video fades with its parts; see `trust` in `hit_density.py`.
            video.audience *= 1 - part.size / max(video.size, part.size)
            uncount(edge, video, tables, number)


@compiled
def merge_stretches(group: PartGroup, tables: PartArrays) -> None:
    """Give every part directly to its video, for a job that no longer runs with --partial."""
    for number in range(len(tables.parts.rows)):
        part = tables.parts.rows[number]
        video = group.videos[part.video]
        edge, length = group.edges[video.edge], max(part.run_length, 1)
        if part.counted and part.stretch != NONE:
            uncount(edge, video, tables, number)
            if length > 1:  # its other parts cannot be found now, and are counted when next fetched
                disk.resize(edge, part, part.size // length)
            count(edge, video, tables, number, NONE)
        runs.end(tables, number)


@compiled
def forget_keys(group: PartGroup, tables: PartArrays, before: float) -> None:
    """Drop the keys with no file and no use since `before`. A disk with room would keep them."""
    for number in range(len(tables.parts.rows)):
        part = tables.parts.rows[number]
        if part.uses and part.missed_at < before:
            video = group.videos[part.video]
            _forget(group.edges[video.edge], video, tables, number)


@inlined
def _forget(edge: PartEdge, video: PartVideo, tables: PartArrays, number: int) -> None:
    """Take an entry out of the cache, and leave nothing of it for a sweep to keep."""
    if tables.parts.rows[number].counted:
        uncount(edge, video, tables, number)
    runs.end(tables, number)
    disk.drop(edge, tables.parts, number)
    tables.parts.rows[number].missed_at, tables.parts.rows[number].dropped_before = -math.inf, NEVER


@inlined
def _drop(edge: PartEdge, video: PartVideo, tables: PartArrays, number: int) -> None:
    """Take a part or its key out of the cache."""
    part = tables.parts.rows[number]
    if part.uses:
        runs.end(tables, number)
        disk.drop(edge, tables.parts, number)
        return
    if part.on_disk:
        disk.drop(edge, tables.parts, number)
        part.was_wanted |= part.wanted
        if part.was_wanted:
            part.dropped_before = edge.dropped_wanted = edge.dropped_wanted + part.size
        else:
            part.dropped_before = edge.dropped_unwanted = edge.dropped_unwanted + part.size
    else:
        disk.enqueue(edge, tables.parts, number, NO_QUEUE)
    if part.run_length:
        uncount(edge, video, tables, number)
        return
    part.queue = LINGERING
    edge.first_lingering = appended(tables.parts.links, QUEUED, edge.first_lingering, number)


@inlined
def _stop_lingering(edge: PartEdge, tables: PartArrays, number: int) -> None:
    if tables.parts.rows[number].queue == LINGERING:
        tables.parts.rows[number].queue = NO_QUEUE
        edge.first_lingering = removed(tables.parts.links, QUEUED, edge.first_lingering, number)


@inlined
def _resize(edge: PartEdge, video: PartVideo, tables: PartArrays, part: Part, sign: int) -> None:
    parts = sign * max(part.run_length, 1)
    if part.stretch != NONE:
        stretch = tables.stretches[part.stretch]
        stretch.size += sign * part.size
        stretch.parts += parts
        if not stretch.wanted:
            return
    video.size += sign * part.size
    video.parts += parts
    update_pinned_room(edge, video)
    edge.used += sign * part.size if video.place != NONE else 0
