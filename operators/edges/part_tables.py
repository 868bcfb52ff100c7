"""Under --parts: the tables of parts, stretches and renditions, and their sweeping.

A stretch is a range of positions in one rendition of a video, and exists only under --partial. A
part belongs to its stretch, or directly to its video if it has no position.
"""

from typing import Any, NamedTuple

import numpy as np

from operators.edges.tables import BLOCK_BITS, EdgeArrays, EdgeRules
from operators.model.arrays import Flags, Floats, Ints, Records
from operators.model.compiled import compiled, inlined
from operators.stream.key_groups import grouped
from operators.stream.snapshots import Persistent
from operators.stream.table import NO_ROW, NONE, NamedTable, Table, pair_keys, record, renumbered
from operators.stream.updates import Fetches

# A part that has left the disk is remembered this long after its last miss, to notice a viewer who
# follows another, but only until the edge has missed this many times its capacity.
FOLLOW_SECONDS, FOLLOW_CAPACITIES = 1800.0, 2
# It is also remembered until this share of the capacity has left after it; see `disk.py`.
GHOST_SHARE = 0.05
CLOCK_POSITIONS = 2**40  # no video has this many bytes or ticks, so such positions are a clock's
LEAST_SWEPT = 16_384
# The stretches of idle videos are forgotten once the table has doubled, and grown by this many.
SPARE_STRETCHES = 65_536

# The linked lists that a part may be in: its owner's, a queue of the edge's, and the LRU order.
OWNED, QUEUED, USED = range(3)
NO_QUEUE, SPARE, LINGERING = range(3)

PART = record(
    key=0,
    size=0,
    missed_at=-np.inf,
    missed_before=0,  # the bytes that the edge had missed by then
    spare_at=-np.inf,  # when it was last found unwanted
    dropped_before=-(1 << 62),  # the bytes of its kind that had left the disk when it did
    video=NO_ROW,
    stretch=NO_ROW,
    on_disk=False,
    counted=False,  # in its owner's size and list
    was_wanted=False,
    queue=np.int8(NO_QUEUE),
)

# A video's stretches form a list, by rendition and then by block. One with no `video` is not in it.
STRETCH = record(
    key=0,
    size=0,
    lowest=np.iinfo(np.int64).max,  # the positions that have been fetched
    highest=0,
    latest=0,
    fetched_at=-np.inf,
    trailing=0,  # the latest position fetched behind `highest`, and when
    trailed_at=-np.inf,
    video=NO_ROW,
    rendition=NO_ROW,
    previous=NO_ROW,
    next=NO_ROW,
    first_part=NO_ROW,
    next_candidate=NO_ROW,
    parts=np.int32(0),
    part_size=np.float32(0),
    viewings=np.float32(0),  # of its video, since its lowest position was first fetched
    reached=np.float32(0),  # fetches of that position, since then
    # These three are as of the last `stretches.appraise`.
    priority=np.float32(0),
    reach=np.float32(np.inf),  # its priority over λ, without viewers under way
    followed=False,  # whether a viewer is behind it
    block=np.int16(0),
    viewers=np.int16(0),  # who are in it now
    steady=False,  # whether the latest of them has kept to this rendition
    is_candidate=False,  # listed for the edge's next decision
    wanted=False,
    changed=False,  # since the last message
)

# One pattern of part names at an edge, such as `720p/seg-*.ts`, in all the videos that use it.
RENDITION = record(key=0, name=0, reached=0.0, expected=0.0, seconds=0.0, advance=0.0)


class PartArrays(NamedTuple):
    """What the compiled loops work on."""

    parts: Records
    links: Ints  # by part and list: the part before, and the one after
    stretches: Records
    renditions: Records


class PartRequests(NamedTuple):
    """Fetches by edge, and then by time, as in `EdgeEvents`."""

    bounds: Ints
    due: Floats
    size: Ints  # 0 if no part was served
    row: Ints
    part: Ints
    stretch: Ints  # NONE for a part without a position
    position: Ints


class PartStorage(Persistent):
    """Owns the tables between calls to compiled code."""

    STORED = ("parts", "stretches", "renditions", "stretches_kept")

    def __init__(self) -> None:
        self.parts = Table(PART, links=np.full((3, 2), NO_ROW))
        self.stretches, self.renditions = Table(STRETCH), NamedTable(RENDITION)
        self.stretches_kept = 0  # by the last `forget_stretches`
        self._sweep_at = LEAST_SWEPT

    def open(self) -> PartArrays:
        parts = self.parts.records, self.parts.vectors("links")
        return PartArrays(*parts, self.stretches.records, self.renditions.records)

    def look_up(
        self, fetches: Fetches, chosen: Ints, videos: Table, edges: Records, rules: EdgeRules
    ) -> PartRequests:
        """Find or add the rows that the chosen fetches refer to."""
        f = fetches
        pairs = pair_keys(f.video_key.take(chosen), f.edge_key.take(chosen))
        rows = videos.find(pairs)
        order, bounds = grouped(videos.records["edge"][rows], len(edges))
        chosen, pairs, rows = chosen.take(order), pairs.take(order), rows.take(order)
        part, size, position = (column.take(chosen) for column in (f.part, f.size, f.position))
        size = np.where((size == 0) & (part != 0), rules.default_size, size)
        stretch = np.full(len(chosen), NONE)
        if rules.partial and len(placed := np.flatnonzero(f.rendition.take(chosen).lengths)):
            blocks = np.empty(len(placed), np.int64)
            _write_blocks(edges, videos.records, rows.take(placed), position.take(placed), blocks)
            stretch[placed] = self._stretches_of(f, chosen.take(placed), pairs.take(placed), blocks)
        parts, _ = self.parts.add(pair_keys(part, pairs))
        return PartRequests(bounds, f.due.take(chosen), size, rows, parts, stretch, position)

    @property
    def is_crowded(self) -> bool:
        return len(self.parts) > self._sweep_at

    def sweep(self, group: EdgeArrays, now: float) -> None:
        """Drop the rows that no later decision depends on, so any time will do."""
        wanted = np.empty(len(self.parts), np.bool_)
        _mark_meaningful(group.edges, group.videos, self.parts.records, now, wanted)
        self._keep_parts(group, wanted)
        if not (is_listed := self.stretches.records["video"] != NONE).all():
            self._renumber_stretches(group, self.stretches.keep(is_listed))
        self._sweep_at = 2 * len(self.parts) + LEAST_SWEPT

    def has_many_stretches(self) -> bool:
        """Count only the listed ones, as the number of the others depends on the sweeps."""
        limit, videos = 2 * self.stretches_kept + SPARE_STRETCHES, self.stretches.records["video"]
        return len(videos) > limit and bool(np.count_nonzero(videos != NONE) > limit)

    def videos_in_use(self, group: EdgeArrays) -> Flags:
        """Mark the videos that have a part on the disk, or one that is counted."""
        in_use, parts = np.zeros(len(group.videos), np.bool_), self.parts.records
        in_use[parts["video"][parts["counted"]]] = True
        in_use[self.stretches.records["video"][self.stretches.records["is_candidate"]]] = True
        return in_use

    def forget_stretches(self, group: EdgeArrays, kept_videos: Flags) -> None:
        """Drop what was learned of the other videos' stretches, which have no parts.

        The rest are put in the order of their lists, which are walked much faster then.
        """
        group.videos["first_stretch"][~kept_videos] = group.videos["origin"][~kept_videos] = NONE
        rows = np.empty(len(self.stretches), np.int64)
        self.stretches_kept = _list_stretches(group.videos, self.stretches.records, rows)
        self._renumber_stretches(group, self.stretches.select(rows[: self.stretches_kept]))

    def keep_videos(self, group: EdgeArrays, wanted: Flags) -> None:
        """Drop all rows of the other videos, none of which is in use."""
        self._keep_parts(group, wanted[self.parts.records["video"]])
        self.forget_stretches(group, wanted)

    def renumber(self, new_videos: Ints) -> None:
        """Follow the videos' table, after `keep_videos`."""
        for table in (self.parts, self.stretches):
            table.records["video"] = new_videos[table.records["video"]]

    def _stretches_of(self, fetches: Fetches, rows: Ints, pairs: Ints, blocks: Ints) -> Ints:
        names = fetches.rendition.take(rows)
        patterns = names.keys()
        found, new = self.stretches.add(pair_keys(patterns + blocks, pairs))
        at_edge = pair_keys(patterns[new], fetches.edge_key[rows[new]])
        added = self.stretches.records[len(self.stretches) - len(new) :]
        added["rendition"] = self.renditions.add_named(at_edge, names.take(new))[0]
        added["block"] = blocks[new]
        return found

    def _keep_parts(self, group: EdgeArrays, wanted: Flags) -> None:
        new_rows, edges = self.parts.keep(wanted), group.edges
        heads = group.videos["first_part"], self.stretches.records["first_part"]
        queues = edges["first_spare"], edges["first_lingering"], edges["least_recent"]
        for rows in (self.parts.vectors("links"), *heads, *queues):
            rows[:] = renumbered(rows, new_rows)

    def _renumber_stretches(self, group: EdgeArrays, new_rows: Ints) -> None:
        stretches = self.stretches.records
        links = stretches["previous"], stretches["next"], group.videos["first_stretch"]
        candidates = stretches["next_candidate"], group.edges["first_candidate"]
        for rows in (*links, *candidates, self.parts.records["stretch"]):
            rows[:] = renumbered(rows, new_rows)
        in_use = np.zeros(len(self.renditions), np.bool_)
        in_use[stretches["rendition"]] = True
        stretches["rendition"] = self.renditions.keep(in_use)[stretches["rendition"]]


@inlined
def first_position(video: Any, block: int) -> int:
    shift = max((block >> BLOCK_BITS) - 1, 0)
    return video.origin + (block - (shift << BLOCK_BITS) << shift)


@compiled
def _write_blocks(
    edges: Records, videos: Records, rows: Ints, positions: Ints, blocks: Ints
) -> None:
    """Number blocks as a small floating-point format would: 0 to 7 singly, then 8-9, 10-11...

    They count from 0 if the edge's videos often begin there, since a video's first viewer may have
    started in the middle. Otherwise they count from the first position that is seen of the video.
    """
    for i, position in enumerate(positions):
        video = videos[rows[i]]
        if video.origin == NONE:
            edge = edges[video.edge]
            edge.zero_based = edge.zero_based * 0.97 + (3 if position <= 1 else -1)
            video.origin = 0 if edge.zero_based > 0 and position < CLOCK_POSITIONS else position
        offset, shift = max(position - video.origin, 0), 0
        while offset >> shift >= 2 << BLOCK_BITS:
            shift += 1
        blocks[i] = (shift << BLOCK_BITS) + (offset >> shift)


@inlined
def is_followed(edge: Any, part: Any, now: float) -> bool:
    """Whether a miss of this part now would be a viewer following another."""
    missed_since = edge.bytes_requested - edge.bytes_hit - part.missed_before
    return (
        now - part.missed_at < FOLLOW_SECONDS and missed_since < FOLLOW_CAPACITIES * edge.capacity
    )


@inlined
def is_ghost(edge: Any, part: Any) -> bool:
    """Whether a little more room for parts of its kind would have kept it on the disk."""
    dropped = edge.dropped_wanted if part.was_wanted else edge.dropped_unwanted
    return dropped - part.dropped_before < GHOST_SHARE * edge.capacity


@compiled
def _list_stretches(videos: Records, stretches: Records, rows: Ints) -> int:
    """Write the rows of each video's stretches in turn. Return how many there are."""
    count = 0
    for video in range(len(videos)):
        number = videos[video].first_stretch
        while number != NONE:
            rows[count], count, number = number, count + 1, stretches[number].next
    return count


@compiled
def _mark_meaningful(
    edges: Records, videos: Records, parts: Records, now: float, wanted: Flags
) -> None:
    for i in range(len(parts)):
        part, edge = parts[i], edges[videos[parts[i].video].edge]
        wanted[i] = part.counted or is_followed(edge, part, now) or is_ghost(edge, part)
