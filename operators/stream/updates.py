"""The rows that the operator keyed by video sends to the one keyed by edge."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from operators.model.arrays import Floats, Ints
from operators.stream.columns import TimedColumns
from operators.stream.names import Names

# Why a state was sent.
REQUEST = 0
NEGATIVE = 1  # a negative event that the input carried
SILENCE = 2  # one made after --silence-hours without a request
REFRESH = 3  # requests at other edges, or a model file
REFITTED = 4

# The columns of `spacing`, in seconds. IDLE is the time since the video's last request at the edge
# (for a request, since the one before), and infinite if there was none. The others are its last two
# intervals between requests, or 0.
IDLE, INTERVAL, INTERVAL_BEFORE = range(3)
UNKNOWN_SPACING = np.array([np.inf, 0, 0], np.float32)


@dataclass(frozen=True)
class Updates(TimedColumns):
    """A video's state at an edge, each time that it changes. A request here is a viewing."""

    STORED_AS = "Updates"

    time: Floats  # the event's own stamp, which is before `due` only if it came late
    video_key: Ints
    edge_key: Ints
    video: Names
    edge: Names
    size: Ints  # the last size given for the video at this edge; 0 if none, and under --parts
    kind: Ints
    count: Ints  # of events: requests at the same instant may share one update
    state: Floats  # as of `due`, in 32 bits, laid out as in `operators.model.kernels`
    spacing: Floats

    @classmethod
    def none(cls, state_width: int) -> Self:
        times, numbers, names = np.empty(0), np.empty(0, np.int64), Names.of([])
        kind, count = np.empty(0, np.int8), np.empty(0, np.int32)
        state = np.empty((0, state_width), np.float32)
        ids, spacing = (numbers, numbers, names, names), UNKNOWN_SPACING[None][:0]
        return cls(times, times, *ids, numbers, kind, count, state, spacing)


@dataclass(frozen=True)
class Fetches(TimedColumns):
    """Under --parts, every request for a part. None is due before the update of its viewing."""

    STORED_AS = "Fetches"
    OPTIONAL: ClassVar = {
        "time": np.float64,
        "rendition": Names,
        "position": np.int64,
        "cache_status": np.int8,
    }

    time: Floats  # its own stamp; 0 in the rows of an older snapshot
    video_key: Ints
    edge_key: Ints
    part: Ints
    size: Ints
    rendition: Names
    position: Ints
    cache_status: Ints

    @classmethod
    def none(cls) -> Self:
        numbers = dict.fromkeys(("video_key", "edge_key", "part", "size"), np.empty(0, np.int64))
        return cls.with_defaults(due=np.empty(0), **numbers)


@dataclass(frozen=True)
class Pins(TimedColumns):
    """Rows that pin a video. Every group of edges gets them, as one may be for all edges."""

    STORED_AS = "Pins"

    video: Names
    edge: Names
    size: Ints
    pinned_until: Floats
