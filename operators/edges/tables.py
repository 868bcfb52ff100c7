"""What a key group keeps of its edges, and of each video at each of them.

All of a group's edges share these arrays, so that the work of a tick does not grow with their
number.
"""

from typing import Any, NamedTuple

import numpy as np

from operators.model.arrays import Floats, Ints, Records
from operators.model.compiled import compiled, expanded, inlined
from operators.model.intensity import Model
from operators.model.timing import STEPS
from operators.stream.schedule import HISTORY
from operators.stream.table import NO_ROW, NONE, record

# Each is a field of `EdgeTotals`.
TOTALS = (
    *("requests", "negatives", "hits", "writes", "prefetches"),
    *("viewings", "bytes_requested", "bytes_hit", "bytes_written"),
)

# Each octave of positions is cut into 2 ** BLOCK_BITS blocks, and a stretch spans one block.
BLOCK_BITS = 2
# The counts that an edge learns reach from: by block, and by the octave of a whole video's parts.
REACHED, VIEWINGS = range(2)
REACH_CLASSES = 16
REACH_ROWS = {"stretch_reach": 64 << BLOCK_BITS, "whole_reach": REACH_CLASSES}

# Its vectors are `weights`, `means` (each kernel's mean over the horizon), those of its timing, and
# under --parts those of reach.
EDGE = record(
    key=0,
    name=0,
    # The schedule.
    **HISTORY,
    next_tick=np.inf,
    last_tick=np.inf,
    next_refit=np.inf,
    last_refit=-np.inf,
    tick_requests=0,
    recent_requests=0.0,  # these two fade over a day
    recent_hours=0.0,
    # The cache.
    capacity=0,
    in_bytes=False,
    used=0,
    held=0,  # videos; they form a heap in a slice of the group's heap arrays
    heap_start=0,
    heap_room=0,
    horizon=0.0,
    review_credit=0,
    reviewed_at=0.0,
    prefetch_credit=0.0,
    prefetch_margin=0.1,  # as a share of the weakest held video's priority
    # The model of its disk: `disk.py` under --parts, and otherwise `file_disk.py`.
    stored=0,  # bytes, wanted or spare
    least_recent=NO_ROW,
    first_spare=NO_ROW,
    first_held=NO_ROW,
    # Under --parts; see `disk.py`, `stretches.py`, `admission.py` and `bounds.py`.
    first_lingering=NO_ROW,
    dropped_wanted=0,  # bytes that have left the disk, by whether they were ever wanted
    dropped_unwanted=0,
    reserve=0.0,
    undecided=0.0,  # bytes missed within about one delay, as of `missed_at`
    usual_undecided=0.0,
    missed_at=-np.inf,
    pinned_room=0,  # set aside for pinned videos, beyond what they hold
    cutoff=0.0,
    fetch_interval=60.0,  # seconds between a viewer's fetches
    zero_based=0.0,  # above 0 while over a quarter of its new videos begin at position 0 or 1
    first_listed=NO_ROW,
    first_candidate=NO_ROW,
    candidates=0,
    changed_at=-np.inf,  # the second of its latest change
    missed_by_change=0,  # the bytes that it had missed by then
    # See `write_budget.py`.
    write_credit=0.0,
    write_price=0.0,
    earnings=0.0,  # the credit earned lately, which is the most that can be saved
    earned_at=-np.inf,
    # See `rhythms.py` and `calibration.py`.
    has_rhythm=False,  # whether its `rhythms` have passed the test, and so are used
    rhythm_evidence=0.0,
    rhythm_at=-np.inf,
    rhythm_requests=0,  # since then
    calibration_requests=0,
    usual_cutoff=0.0,
    unscheduled=0.0,  # the part of a request that the refit window is owed
    # What was published.
    seq=0,
    contents_at=-np.inf,
    moves_since_contents=0,
    **dict.fromkeys(TOTALS, 0),
    # The refit window.
    window_at=0.0,
    sampled=0,
    unwatched=0,  # updates since the latest watched one
    stride=1,
)

# Its vectors are the `state` of its latest update, and `terms`: λ's coefficient for each rate,
# which are kept up only while it is held. Under --partial it has `furthest` too: a position for
# each of REACH_PERCENTS, and the viewings that it had when they were worked out.
VIDEO = record(
    key=0,
    name=0,
    edge=NO_ROW,
    at=-np.inf,  # when its latest update was due
    size=0,  # bytes; 0 until a request has told. Under --parts, the bytes that it would hold
    place=NO_ROW,  # in its edge's heap of held videos, or NONE
    # Its timing as of `at`; see `operators.model.timing`.
    idle=np.float32(np.inf),  # its age, in seconds
    scheduled=np.float32(0),
    timing_class=np.int8(0),
    # A batch's updates are all stored before the ranking goes through them, so it has own copies.
    terms_at=0.0,
    terms_request=-np.inf,  # the time of the last request
    terms_class=np.int8(0),
    terms_step=np.int8(STEPS - 1),
    expected=0.0,  # the mean λ over the horizon, when it was last worked out
    serving=False,  # whether the edge holds it, given the delay of decisions
    watched=False,  # whether the refit window follows it until its next update
    changed=False,  # since its edge's last tick
    keeps_size=False,  # its size is from format 1, whose updates will not repeat it
    net=np.int8(0),  # scratch, for summing a second's admissions and evictions
    pinned_until=0.0,  # 0 unless it is pinned now
    # Under --parts; see `disk.py`, `hit_density.py` and `stretches.py`.
    admitted_at=-np.inf,
    evicted_at=-np.inf,
    fetched_at=-np.inf,
    parts=np.int32(0),
    first_part=NO_ROW,  # of those that are in no stretch
    first_stretch=NO_ROW,
    origin=NONE,  # the position that its blocks count from
    is_listed=False,  # see `bounds.py`
    next_listed=NO_ROW,
    reach=np.float32(1),  # if it is held in stretches, the best one's reach
    least_reach=np.float32(np.inf),  # the same for its weakest; infinite if it is held whole
    trust=np.float32(1),
    viewed_size=np.float32(0),  # what it held when its latest viewing began
    viewed_class=np.int8(0),
    streaming=np.float32(0),
    following=np.float32(0),
    leading=np.float32(0),
    reread=np.float32(0),
    offered=np.float32(0),
    audience=np.float32(0),
)

# An admission or an eviction. With a rendition, a position at which wanted stretches start or end.
FLIP = record(
    second=0.0, row=NO_ROW, admitted=False, prefetched=False, rendition=NO_ROW, position=NONE
)


class EdgeRules(NamedTuple):
    pooled: bool
    parts: bool
    partial: bool
    admits_misses: bool  # otherwise the cache changes only at ticks
    saves_bytes: bool  # the objective
    default_size: int
    delay: float
    tick: float  # seconds
    refit_window: float  # seconds
    horizon: float  # in turnovers of the cache
    longest_horizon: float  # hours
    rhythms: bool
    calibrates: bool
    has_budget: bool
    share_of_misses: float  # one of these two is the budget, and the other is 0
    drive_writes: float


class AppendList(NamedTuple):
    """A list for compiled code to append to. It has been given room."""

    items: Any
    length: Ints  # one number

    @property
    def filled(self) -> Any:
        return self.items[: self.length[0]]


class EdgeArrays(NamedTuple):
    """What the compiled loops work on."""

    model: Model  # with the weights that an edge starts from
    rules: EdgeRules
    edges: Records
    weights: Floats
    means: Floats
    rhythms: Floats
    outlooks: Floats
    rhythm_counts: Floats
    calibrations: Floats
    calibration_counts: Floats
    stretch_reach: Floats
    whole_reach: Floats
    videos: Records
    states: Floats
    terms: Floats
    heap_keys: Floats
    heap_rows: Ints
    heap_sizes: Ints  # the edges' field `held`
    heap_places: Ints  # the videos' field `place`
    scratch: Floats  # one number per weight of a regime
    state_scratch: Floats
    flips: AppendList
    changed: AppendList  # the rows whose field `changed` is set


class EdgeEvents(NamedTuple):
    """Updates by edge, and then by time. Edge e has those from `bounds[e]` to `bounds[e + 1]`."""

    bounds: Ints
    due: Floats
    kind: Ints
    events: Ints  # how many each stands for
    size: Ints
    row: Ints
    source: Ints  # its row of the next two, which are too large to be worth sorting
    states: Floats
    spacing: Floats
    scheduled: Floats  # these two are filled in as the updates are kept
    timing_class: Ints
    sparing: bool  # whether a refresh is published only for a held video


@inlined
def model_of(group: EdgeArrays, edge: int) -> Model:
    m = group.model
    return Model(
        m.rates,
        group.weights[edge],
        m.self_correction,
        m.recent_scale,
        m.usual_scale,
        m.softplus_scale,
    )


@expanded
def append_flip(flips: AppendList, second: float, row: int) -> Any:
    """Add an eviction, and return its record."""
    flip = flips.items[flips.length[0]]
    flips.length[0] += 1
    flip.second, flip.row, flip.admitted, flip.prefetched = second, row, False, False
    flip.rendition = flip.position = NONE
    return flip


@compiled
def mark_changed(group: EdgeArrays, row: int) -> None:
    if not group.videos[row].changed:
        group.videos[row].changed = True
        group.changed.items[group.changed.length[0]] = row
        group.changed.length[0] += 1
