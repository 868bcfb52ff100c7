"""The records of the engine for parts.

A stretch is a range of positions in one rendition of a video, and exists only under --partial. A
part belongs to its stretch, or directly to its video if it has no position.
"""

from typing import NamedTuple

import numpy as np

from operators.edges.cache_model.disk import Entries, Entry
from operators.edges.tables import Arrays, Edge, EdgeRules, Video, View, is_selective
from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import inlined
from operators.stream.record import (
    NONE,
    Float32,
    Int8,
    Int16,
    Int32,
    Keyed,
    Named,
    Record,
    Row,
    Rows,
)

# A part that has left the disk is remembered this long after its last miss, to notice a viewer who
# follows another, but only until the edge has missed this many times its capacity.
FOLLOW_SECONDS, FOLLOW_CAPACITIES = 1800.0, 2
# It is also remembered until this share of the capacity has left after it; see `contents.py`.
GHOST_SHARE = 0.05
LINGERING = 3  # a further queue of the disk: of parts that have left it, but still count
NEVER = -(1 << 62)  # as a count of bytes
# Each octave of positions is cut into 2 ** BLOCK_BITS blocks, and a stretch spans one block.
BLOCK_BITS = 2
# A video is taken to be live while it has grown within this time, and so many viewings in a row
# have left its first blocks alone.
LIVE_SECONDS, LIVE_VIEWINGS, FIRST_BLOCKS = 3600.0, 8, 8
# The counts that an edge learns reach from: by block, and by the octave of a whole video's parts.
REACHED, VIEWINGS = range(2)
REACH_CLASSES = 16
REACH_ROWS = {"stretch_reach": 64 << BLOCK_BITS, "whole_reach": REACH_CLASSES}


class PartEdge(Edge):
    """Its further vectors are the counts of REACH_ROWS."""

    # See `contents.py`.
    first_lingering: Row = NONE
    dropped_wanted: int = 0  # bytes that have left the disk, by whether they were ever wanted
    dropped_unwanted: int = 0
    reserve: float = 0.0
    live_share: float = 0.0  # of the recent misses, those that are left to LRU as live
    undecided: float = 0.0  # bytes missed within about one delay, as of `missed_at`
    usual_undecided: float = 0.0
    missed_at: float = -np.inf
    # See `fallback.py`.
    yielded: float = 0.0  # the room that is left to the cache's own policy
    shortfall: float = 0.0  # the bytes by which the baseline has served more lately
    compared: float = 0.0  # of so many
    lead: float = 0.0  # the bytes by which it is ahead over a longer time
    lead_at: float = 0.0
    held_share: float = 0.0  # of the viewings, those that are of held videos
    surprise: float = 0.0  # the evidence that those videos are no longer watched
    surprised_at: float = 0.0  # when it began to build up
    old_viewings: int = 0  # since then, of videos that were held before
    new_viewings: int = 0  # and of those admitted since
    # See `admission.py` and `bounds.py`.
    pinned_room: int = 0  # set aside for pinned videos, beyond what they hold
    first_listed: Row = NONE
    first_candidate: Row = NONE
    candidates: int = 0
    changed_at: float = -np.inf  # the second of its latest change
    missed_by_change: int = 0  # the bytes that it had missed by then
    # See `stretches.py` and `storage.py`.
    fetch_interval: float = 60.0  # seconds between a viewer's fetches
    zero_based: float = 0.0  # above 0 while over a quarter of its new videos begin at 0 or 1


class PartVideo(Video):
    """Under --partial it has the vector `furthest` too.

    That is a position for each of REACH_PERCENTS, and its viewings when they were worked out.
    """

    size: int = 0  # of its parts that are in a wanted stretch, or in no stretch
    parts: Int32 = 0  # their number
    pinned_room: int = 0  # what its pin states beyond that
    fetched_at: float = -np.inf
    first_part: Row = NONE  # of those that are in no stretch
    first_stretch: Row = NONE
    origin: int = NONE  # the position that its blocks count from
    midway_viewings: Int32 = 0  # those since its beginning was last fetched
    grew_at: float = -np.inf  # when a position beyond all others was last fetched
    is_listed: bool = False  # see `bounds.py`
    next_listed: Row = NONE
    reach: Float32 = 1  # if it has wanted stretches, the best one's reach
    least_reach: Float32 = np.inf  # a lower bound on that of each stretch that ranks it
    # See `hit_density.py`.
    trust: Float32 = 1
    viewed_size: Float32 = 0  # its `size` when its latest viewing began, if it was held
    viewed_class: Int8 = 0
    streaming: Float32 = 0
    following: Float32 = 0
    leading: Float32 = 0
    reread: Float32 = 0
    offered: Float32 = 0
    audience: Float32 = 0


class Part(Entry):
    missed_at: float = -np.inf
    missed_before: int = 0  # the bytes that the edge had missed by then
    dropped_before: int = NEVER  # the bytes of its kind that had left the disk when it did
    video: Row = NONE
    stretch: Row = NONE
    counted: bool = False  # in its owner's size and list
    was_wanted: bool = False
    run_length: Int8 = 0  # above 0 while it is in its stretch's list of runs


class Run(Record):
    """A further record for each `Part`, which only large disks use; see `runs.py`."""

    last: int = 0  # position
    step: Int32 = 1
    next: Row = NONE


class Stretch(Keyed):
    """A video's form a list, by rendition and then by block. One with no `video` is not in it."""

    size: int = 0
    lowest: int = np.iinfo(np.int64).max  # the positions that have been fetched
    highest: int = 0
    latest: int = 0
    fetched_at: float = -np.inf
    trailing: int = 0  # the latest position fetched behind `highest`, and when
    trailed_at: float = -np.inf
    video: Row = NONE
    rendition: Row = NONE
    previous: Row = NONE
    next: Row = NONE
    first_part: Row = NONE
    first_run: Row = NONE
    next_candidate: Row = NONE
    parts: Int32 = 0
    acts_at: float = -np.inf  # when the latest change of `wanted` reaches the cache
    part_size: Float32 = 0
    viewings: Float32 = 0  # of its video, since its lowest position was first fetched
    reached: Float32 = 0  # fetches of that position, since then
    # These four are as of the last `stretches.appraise`.
    priority: Float32 = 0
    reach: Float32 = np.inf  # its priority over λ, without viewers under way
    gain: Float32 = 0  # under --min-uses, the hits that storing one of its parts gains
    followed: bool = False  # whether a viewer is behind it
    block: Int16 = 0
    viewers: Int16 = 0  # who are in it now
    steady: bool = False  # whether the latest of them has kept to this rendition
    is_candidate: bool = False  # listed for the edge's next decision
    wanted: bool = False
    changed: bool = False  # since the last message


class Rendition(Named):
    """One pattern of part names at an edge, such as `720p/seg-*.ts`, in all its videos."""

    reached: float = 0.0
    expected: float = 0.0
    seconds: float = 0.0
    advance: float = 0.0
    step: int = 0  # from one position to the next


PartGroup = Arrays[PartEdge, PartVideo]
PartView = View[PartEdge, PartVideo]


class PartArrays(NamedTuple):
    """What the compiled loops work on, beside a `PartGroup`."""

    parts: Entries[Part]
    runs: Rows[Run]
    stretches: Rows[Stretch]
    renditions: Rows[Rendition]
    stretch_reach: Floats  # by edge
    whole_reach: Floats
    partial: bool


class PartRequests(NamedTuple):
    """Fetches by edge, and then by time, as in `EdgeEvents`."""

    bounds: Ints
    due: Floats
    size: Ints  # 0 if no part was served
    row: Ints
    part: Ints
    stretch: Ints  # NONE for a part without a position
    position: Ints
    baseline_weight: Ints  # as in `MeteredFetches`
    baseline_hit: Flags


@inlined
def first_position(video: PartVideo, block: int) -> int:
    shift = max((block >> BLOCK_BITS) - 1, 0)
    return video.origin + (block - (shift << BLOCK_BITS) << shift)


@inlined
def is_left_to_lru(rules: EdgeRules, edge: PartEdge, video: PartVideo, now: float) -> bool:
    """Whether it is live, at a cache that keeps its recent misses anyway.

    Only its latest parts are worth keeping, which a stretch that spans hours cannot single out.
    """
    is_live = video.midway_viewings >= LIVE_VIEWINGS and now - video.grew_at < LIVE_SECONDS
    return is_live and not rules.has_budget and not is_selective(edge)


@inlined
def is_followed(edge: PartEdge, part: Part, now: float) -> bool:
    """Whether a miss of this part now would be a viewer following another."""
    missed_since = edge.bytes_requested - edge.bytes_hit - part.missed_before
    return (
        now - part.missed_at < FOLLOW_SECONDS and missed_since < FOLLOW_CAPACITIES * edge.capacity
    )


@inlined
def is_ghost(edge: PartEdge, part: Part) -> bool:
    """Whether a little more room for parts of its kind would have kept it on the disk."""
    dropped = edge.dropped_wanted if part.was_wanted else edge.dropped_unwanted
    return dropped - part.dropped_before < GHOST_SHARE * edge.capacity
