"""Under --parts: a model of what an edge's cache has on its disk.

The cache stores every miss. A part that the job does not want is spare: it still serves hits, and
the agent removes the spare part that has been idle longest whenever the disk is nearly full. If no
spare part is old enough for its decision to have arrived, the cache itself drops its least recently
used part, wanted or not.

The job therefore leaves some room to spare parts. Beyond what undecided misses need, that reserve
adapts as in ARC (Megiddo and Modha, FAST 2003): it grows with each miss of a part that was never
wanted and has only just left, and shrinks with each such miss of a part that was wanted.
"""

from typing import Any

from operators.edges.part_tables import (
    LINGERING,
    NO_QUEUE,
    OWNED,
    QUEUED,
    SPARE,
    USED,
    PartArrays,
    is_ghost,
)
from operators.edges.tables import EdgeArrays, EdgeRules
from operators.model.arrays import Records
from operators.model.compiled import compiled, inlined
from operators.model.kernels import kernel
from operators.settings import FULL_SHARE, HOLD_SECONDS, SHORTEST_HOLD_SECONDS
from operators.stream.linked_lists import appended, following, moved_last, removed
from operators.stream.table import NONE

RESERVE_STEP = 0.25  # of the size of the part that missed
MOST_RESERVE = 0.5  # of the capacity


@inlined
def note_hit(edge: Any, tables: PartArrays, number: int) -> None:
    links = tables.links
    edge.least_recent = moved_last(links, USED, edge.least_recent, number)
    if tables.parts[number].queue == SPARE:
        edge.first_spare = moved_last(links, QUEUED, edge.first_spare, number)


@inlined
def note_miss(rules: EdgeRules, edge: Any, tables: PartArrays, number: int, now: float) -> None:
    """Put a part that has just missed on the disk, as the most recently used."""
    part = tables.parts[number]
    if is_ghost(edge, part) and not rules.has_budget:
        step = RESERVE_STEP * (-part.size if part.was_wanted else part.size)
        edge.reserve = min(max(edge.reserve + step, 0.0), MOST_RESERVE * edge.capacity)
    part.on_disk, part.was_wanted = True, False
    part.missed_at, part.missed_before = now, edge.bytes_requested - edge.bytes_hit
    edge.least_recent = appended(tables.links, USED, edge.least_recent, number)
    _dequeue(edge, tables, number)
    left = kernel(1 / (rules.delay + SHORTEST_HOLD_SECONDS), now - edge.missed_at)
    edge.undecided, edge.missed_at = edge.undecided * left + part.size, now
    edge.usual_undecided += (edge.undecided - edge.usual_undecided) / 256


@inlined
def count(edge: Any, video: Any, tables: PartArrays, number: int, stretch: int) -> None:
    """Add a part to the size of its stretch, or of its video if `stretch` is NONE."""
    part = tables.parts[number]
    part.counted, part.stretch = True, stretch
    if stretch == NONE:
        video.first_part = appended(tables.links, OWNED, video.first_part, number)
    else:
        owner = tables.stretches[stretch]
        owner.first_part = appended(tables.links, OWNED, owner.first_part, number)
    _resize(edge, video, tables, part, 1)


@inlined
def uncount(edge: Any, video: Any, tables: PartArrays, number: int) -> None:
    part = tables.parts[number]
    _resize(edge, video, tables, part, -1)
    if part.stretch == NONE:
        video.first_part = removed(tables.links, OWNED, video.first_part, number)
    else:
        owner = tables.stretches[part.stretch]
        owner.first_part = removed(tables.links, OWNED, owner.first_part, number)
    part.counted, part.stretch = False, NONE


@inlined
def is_wanted(video: Any, tables: PartArrays, part: Any) -> bool:
    return video.place != NONE if part.stretch == NONE else tables.stretches[part.stretch].wanted


@inlined
def make_spare(edge: Any, tables: PartArrays, number: int, now: float) -> None:
    _dequeue(edge, tables, number)
    tables.parts[number].queue, tables.parts[number].spare_at = SPARE, now
    edge.first_spare = appended(tables.links, QUEUED, edge.first_spare, number)


@inlined
def release(edge: Any, tables: PartArrays, first: int, now: float) -> None:
    """Make spare the parts of a stretch or a video that is no longer wanted, given its first."""
    number = first
    while number != NONE:
        tables.parts[number].was_wanted = True
        make_spare(edge, tables, number, now)
        number = following(tables.links, OWNED, first, number)


@inlined
def removal_level(rules: EdgeRules, edge: Any) -> float:
    """Return the bytes above which the agent removes what is spare: 0 under a write budget."""
    return 0.0 if rules.has_budget else FULL_SHARE * edge.capacity


@inlined
def make_room(rules: EdgeRules, edge: Any, videos: Records, tables: PartArrays, now: float) -> None:
    """Remove parts as the agent and the cache would."""
    parts, level = tables.parts, removal_level(rules, edge)
    while edge.stored > level:
        number = edge.first_spare
        if number != NONE and is_wanted(videos[parts[number].video], tables, parts[number]):
            _dequeue(edge, tables, number)
            continue
        if number == NONE or now <= parts[number].spare_at + rules.delay + SHORTEST_HOLD_SECONDS:
            if edge.stored <= edge.capacity:
                break
            number = edge.least_recent
        _drop(edge, videos[parts[number].video], tables, number)
    # A consumer of whole videos may keep the misses of one hold before an admission. So a part
    # lingers in its video's size for that long, even if it has left this model's disk.
    kept_since = now if rules.partial else now - HOLD_SECONDS
    while edge.first_lingering != NONE and parts[edge.first_lingering].missed_at < kept_since:
        number = edge.first_lingering
        video = videos[parts[number].video]
        _dequeue(edge, tables, number)
        if not is_wanted(video, tables, parts[number]):
            # What was seen of a video fades with its parts; see `trust` in `hit_density.py`.
            video.audience *= 1 - parts[number].size / max(video.size, parts[number].size)
            uncount(edge, video, tables, number)


@compiled
def merge_stretches(group: EdgeArrays, tables: PartArrays) -> None:
    """Give every part directly to its video, for a job that no longer runs with --partial."""
    for number in range(len(tables.parts)):
        if tables.parts[number].stretch != NONE:
            video = group.videos[tables.parts[number].video]
            uncount(group.edges[video.edge], video, tables, number)
            count(group.edges[video.edge], video, tables, number, NONE)


@inlined
def _drop(edge: Any, video: Any, tables: PartArrays, number: int) -> None:
    """Take a part off the disk. A wanted one stays counted, as its next miss brings it back."""
    part = tables.parts[number]
    _dequeue(edge, tables, number)
    if part.on_disk:
        part.on_disk = False
        part.was_wanted |= is_wanted(video, tables, part)
        edge.stored -= part.size
        edge.least_recent = removed(tables.links, USED, edge.least_recent, number)
        if part.was_wanted:
            part.dropped_before = edge.dropped_wanted = edge.dropped_wanted + part.size
        else:
            part.dropped_before = edge.dropped_unwanted = edge.dropped_unwanted + part.size
    part.queue = LINGERING
    edge.first_lingering = appended(tables.links, QUEUED, edge.first_lingering, number)


@inlined
def _resize(edge: Any, video: Any, tables: PartArrays, part: Any, sign: int) -> None:
    if part.stretch != NONE:
        stretch = tables.stretches[part.stretch]
        stretch.size += sign * part.size
        stretch.parts += sign
        if not stretch.wanted:
            return
    video.size += sign * part.size
    video.parts += sign
    edge.used += sign * part.size if video.place != NONE else 0


@inlined
def _dequeue(edge: Any, tables: PartArrays, number: int) -> None:
    part = tables.parts[number]
    if part.queue == SPARE:
        edge.first_spare = removed(tables.links, QUEUED, edge.first_spare, number)
    elif part.queue == LINGERING:
        edge.first_lingering = removed(tables.links, QUEUED, edge.first_lingering, number)
    part.queue = NO_QUEUE
