"""What a group of edges publishes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from operators.model.arrays import Flags, Floats, Ints, Texts
from operators.model.intensity import Model
from operators.model.timing import NO_RHYTHM, AgeModel, adjusted
from operators.stream.columns import Columns
from operators.stream.names import Names

# What a row of `Bounds` opens, beside adding its position to a list.
SAME_RENDITION, NEW_RENDITION, NEW_VIDEO = range(3)
# Under --partial, a tick tells how far into a video these shares of its viewings get.
REACH_PERCENTS = (75, 50, 25, 10, 0)


@dataclass(frozen=True)
class Bounds(Columns):
    """The positions at which wanted stretches start and end in turn, by video and rendition."""

    video: Names
    rendition: Names
    position: Ints  # NONE in the one row of a rendition of which nothing is wanted
    opens: Ints

    @classmethod
    def none(cls) -> Self:
        return cls(Names.blank(0), Names.blank(0), *np.empty((2, 0), np.int64))


@dataclass(frozen=True)
class ChangeBatch:
    """Change i evicts `videos[bounds[2i]:bounds[2i+1]]`, and admits up to `bounds[2i+2]`.

    Its stretches are the rows from `stretch_starts[i]` to `stretch_starts[i+1]`. The changes of
    `edges[e]` are those from `starts[e]` to `starts[e+1]`.
    """

    edges: list[str]
    starts: Ints
    seq: Ints
    time: Floats
    bounds: Ints
    videos: Names
    prefetched: Flags  # for each of `videos`
    stretch_starts: Ints
    stretches: Bounds


@dataclass(frozen=True)
class EdgeContents:
    edge: str
    seq: int
    time: float
    videos: Names  # best first
    stretches: Bounds | None = None  # in the order of `videos`


@dataclass(frozen=True)
class Tick:
    """The videos that changed at some edges since their ticks before, and what ranks them.

    The rows of `edges[e]` are those from `starts[e]` to `starts[e+1]`. The other fields are as in
    `EdgeIntensities`, with a weight table, a horizon, a size power and a calibration per edge.
    """

    time: float
    model: Model
    edges: list[str]
    weights: Floats
    horizons: Floats
    size_powers: Ints
    calibrations: Floats
    rhythms: dict[int, Floats]  # by place in `edges`, for those that have one
    starts: Ints
    videos: Names
    at: Floats
    states: Floats
    intensity: Floats  # the excitation at `time`
    size: Ints
    cached: Flags
    idle: Floats
    timing_class: Ints
    scheduled: Floats
    held_bytes: Ints | None = None
    held_parts: Ints | None = None
    worth: Floats | None = None
    reach: Ints | None = None
    pinned_until: Floats | None = None

    @cached_property
    def timed_edges(self) -> list[int]:
        """The places in `edges` of those that have learned a rhythm or a calibration."""
        calibrated = np.flatnonzero((self.calibrations != 1).any(axis=1))
        return sorted({*self.rhythms, *calibrated.tolist()})

    def timing(self, e: int) -> AgeModel | None:
        timing = AgeModel(self.rhythms.get(e, NO_RHYTHM), self.calibrations[e])
        return timing if e in self.timed_edges else None


@dataclass(frozen=True)
class NegativeEvents:
    """Those since the edges' ticks before, laid out as in `Tick`."""

    time: float
    edges: list[str]
    starts: Ints
    videos: Names
    at: Floats


@dataclass(frozen=True)
class EdgeIntensities:
    """One edge's share of a tick, as a reader of the messages has it."""

    edge: str
    time: float
    model: Model
    horizon: float
    size_power: int  # priority = expected requests per hour × size ** size_power
    videos: Texts
    at: Floats
    states: Floats
    size: Ints
    cached: Flags
    # Under --parts: what each video holds, and a further factor of its priority.
    held_bytes: Ints | None = None
    held_parts: Ints | None = None
    worth: Floats | None = None
    # Under --partial: for each video, the furthest position that each of REACH_PERCENTS of its
    # viewings get to, or -1 if none is known.
    reach: Ints | None = None
    pinned_until: Floats | None = None  # 0 for a video that is not pinned
    # See `operators.model.timing`. An edge that has learned nothing has no `timing`.
    timing: AgeModel | None = None
    idle: Floats | None = None  # each video's age at `at`, in seconds
    timing_class: Ints | None = None
    scheduled: Floats | None = None

    def timed(
        self, excitation: Floats, horizon: float | None = None, rows: slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """Return what the rhythm and the calibration add to these videos' excitations."""
        if self.idle is None or self.timing_class is None or self.scheduled is None:
            return np.zeros(len(excitation)), np.zeros(len(excitation))
        age = self.idle[rows] + np.maximum(self.time - self.at[rows], 0)
        videos = excitation, age, self.timing_class[rows], self.scheduled[rows]
        return adjusted(self.timing or AgeModel.neutral(), *videos, horizon)


@dataclass(frozen=True)
class TopVideos(EdgeIntensities):
    """An edge's best held videos at its latest tick, best first."""
