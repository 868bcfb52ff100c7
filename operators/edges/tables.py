"""What every engine keeps of an edge, and of each video at it. An engine adds fields of its own.

All of a key group's edges share these arrays, so that the work of a tick does not grow with their
number. A video is *held* from its admission to its eviction, whatever the disk has of it.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from operators.edges.cache_model.disk import Disk
from operators.model.arrays import Floats, Ints, Records
from operators.model.compiled import compiled, expanded, inlined
from operators.model.intensity import Model
from operators.model.timing import STEPS
from operators.stream.heap import Heap
from operators.stream.record import NONE, Float32, Int8, Named, Record, Row, Rows, columns
from operators.stream.schedule import History


class Totals(Record):
    """Each is a field of `EdgeTotals`."""

    requests: int = 0
    negatives: int = 0
    hits: int = 0
    writes: int = 0
    prefetches: int = 0
    viewings: int = 0
    bytes_requested: int = 0
    bytes_hit: int = 0
    bytes_written: int = 0
    refused_pins: int = 0  # of those in force


class Edge(History, Totals, Disk, Named):
    """Its vectors are `weights`, `means` (each kernel's mean over the horizon), and its timing."""

    # The schedule.
    next_tick: float = np.inf
    last_tick: float = np.inf
    next_refit: float = np.inf
    last_refit: float = -np.inf
    tick_requests: int = 0
    recent_requests: float = 0.0  # these three decay over a day
    recent_hours: float = 0.0
    recent_written: float = 0.0
    written_by_tick: int = 0  # `bytes_written` at its last tick
    # The ranking.
    in_bytes: bool = False  # the unit of `capacity` and `used`; otherwise it is videos
    used: int = 0  # by what is wanted
    held: int = 0  # videos; they form a heap in a slice of the group's heap arrays
    heap_start: int = 0
    heap_room: int = 0
    horizon: float = 0.0
    review_credit: int = 0
    reviewed_at: float = 0.0
    cutoff: float = 0.0  # the priority of what was last let go, if the engine keeps track
    usual_cutoff: float = 0.0  # the priority that an admission has needed lately
    turnover: float = 0.0  # under --min-uses, the hours in which it writes its capacity
    prefetch_credit: float = 0.0
    prefetch_margin: float = 0.1  # as a share of the weakest held video's priority
    # See `pins.py`.
    knows_pins: bool = False
    pinned_size: int = 0  # as the pins state it
    # See `write_budget.py`.
    write_credit: float = 0.0
    write_price: float = 0.0
    earnings: float = 0.0  # the credit earned lately, which is the most that can be saved
    earned_at: float = -np.inf
    # See `demand/rhythms.py` and `demand/calibration.py`.
    has_rhythm: bool = False  # whether its `rhythms` have passed the test, and so are used
    rhythm_evidence: float = 0.0
    rhythm_at: float = -np.inf
    rhythm_requests: int = 0  # since then
    calibration_requests: int = 0
    # See `demand/refit_window.py`.
    window_at: float = 0.0
    sampled: int = 0
    unwatched: int = 0  # updates since the latest watched one
    stride: int = 1
    unscheduled: float = 0.0  # fractional request carried to the next sample
    # What was published.
    seq: int = 0
    contents_at: float = -np.inf
    moves_since_contents: int = 0  # admissions and evictions


class Video(Named):
    """Its vectors are the `state` of its latest update, and `terms`.

    Those are λ's coefficient for each rate, and are kept up only while it is held.
    """

    edge: Row = NONE
    at: float = -np.inf  # when its latest update was due
    place: Row = NONE  # in its edge's heap of held videos
    admitted_at: float = -np.inf
    evicted_at: float = -np.inf
    pinned_until: float = 0.0  # 0 unless it is pinned now
    pinned_size: int = 0
    pin_refused: bool = False
    # Its timing as of `at`; see `operators.model.timing`.
    idle: Float32 = np.inf  # its age, in seconds
    scheduled: Float32 = 0
    timing_class: Int8 = 0
    # A batch's updates are all stored before the ranking goes through them, so it has own copies.
    terms_at: float = 0.0
    terms_request: float = -np.inf  # the time of the last request
    terms_class: Int8 = 0
    terms_step: Int8 = STEPS - 1
    expected: float = 0.0  # the mean λ over the horizon, when it was last worked out
    watched: bool = False  # whether the refit window follows it until its next update
    changed: bool = False  # since its edge's last tick
    net: Int8 = 0  # scratch, for summing a second's admissions and evictions


class Change(Record):
    """An admission or an eviction. With a rendition, it is a bound of a wanted range instead."""

    second: float = 0.0
    row: Row = NONE
    admitted: bool = False
    prefetched: bool = False
    rendition: Row = NONE
    position: int = NONE


class EdgeRules(NamedTuple):
    pooled: bool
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


class ChangeList(NamedTuple):
    """A list for compiled code to append to. It has been given room."""

    items: Rows[Change]
    length: Ints  # one number

    @property
    def filled(self) -> Records:
        return columns(self.items)[: self.length[0]]


class RowList(NamedTuple):
    """The same for row numbers."""

    items: Ints
    length: Ints

    @property
    def filled(self) -> Ints:
        return self.items[: self.length[0]]


E_co = TypeVar("E_co", bound=Edge, covariant=True)
V_co = TypeVar("V_co", bound=Video, covariant=True)


class Arrays(NamedTuple, Generic[E_co, V_co]):
    """What the compiled loops work on."""

    model: Model  # with the weights that an edge starts from
    rules: EdgeRules
    edges: Rows[E_co]
    weights: Floats
    means: Floats
    rhythms: Floats
    outlooks: Floats
    rhythm_counts: Floats
    calibrations: Floats
    calibration_counts: Floats
    videos: Rows[V_co]
    states: Floats
    terms: Floats
    heap_keys: Floats
    heap_rows: Ints
    heap_sizes: Ints  # the edges' field `held`
    heap_places: Ints  # the videos' field `place`
    scratch: Floats  # one number per weight of a regime
    state_scratch: Floats
    pending_changes: ChangeList
    changed: RowList  # the videos whose field `changed` is set


class View(NamedTuple, Generic[E_co, V_co]):
    """The group's arrays, with one edge's rows picked out."""

    group: Arrays[E_co, V_co]
    number: int
    edge: E_co
    model: Model
    means: Floats
    held: Heap


# For code that serves any engine.
EdgeArrays = Arrays[Edge, Video]
EdgeView = View[Edge, Video]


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
def is_selective(edge: Edge) -> bool:
    """Whether the cache stores only some misses, so that a part must be wanted before its miss."""
    return edge.min_uses > 1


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
def view_of(group: Arrays[E_co, V_co], number: int) -> View[E_co, V_co]:
    edge = group.edges[number]
    keys, rows = group.heap_keys[edge.heap_start :], group.heap_rows[edge.heap_start :]
    held = Heap(keys, rows, group.heap_sizes[number:], group.heap_places)
    return View(group, number, edge, model_of(group, number), group.means[number], held)


@expanded
def append_change(changes: ChangeList, second: float, row: int) -> Change:
    """Add an eviction, and return its record."""
    change = changes.items[changes.length[0]]
    changes.length[0] += 1
    change.second, change.row, change.admitted, change.prefetched = second, row, False, False
    change.rendition = change.position = NONE
    return change


@inlined
def announce(group: EdgeArrays, row: int, admitted: bool, now: float) -> bool:
    """Publish an admission or an eviction. Return whether the video was admitted in this second.

    An eviction then cancels the admission, so nothing is written.
    """
    video, second = group.videos[row], np.ceil(now)
    append_change(group.pending_changes, second, row).admitted = admitted
    mark_changed(group, row)
    if admitted:
        video.admitted_at = second
    else:
        video.evicted_at = second
    return video.admitted_at == second


@inlined
def note_prefetch(cache: EdgeView) -> None:
    """Mark the admission that was just announced as one ahead of demand."""
    changes = cache.group.pending_changes
    changes.items[changes.length[0] - 1].prefetched = True
    cache.edge.prefetches += 1


@compiled
def mark_changed(group: EdgeArrays, row: int) -> None:
    if not group.videos[row].changed:
        group.videos[row].changed = True
        group.changed.items[group.changed.length[0]] = row
        group.changed.length[0] += 1
