"""What a group of edges publishes."""

from dataclasses import dataclass

from operators.model.arrays import Flags, Floats, Ints, Texts
from operators.model.intensity import Model
from operators.stream.names import Names


@dataclass(frozen=True)
class Changes:
    """Change i evicts `videos[bounds[2i]:bounds[2i+1]]`, and admits up to `bounds[2i+2]`.

    The changes of `edges[e]` are those from `starts[e]` to `starts[e+1]`.
    """

    edges: list[str]
    starts: Ints
    seq: Ints
    time: Floats
    bounds: Ints
    videos: Names


@dataclass(frozen=True)
class Contents:
    edge: str
    seq: int
    time: float
    videos: Names  # best first


@dataclass(frozen=True)
class Tick:
    """The videos that changed at some edges since their ticks before, and what ranks them.

    The rows of `edges[e]` are those from `starts[e]` to `starts[e+1]`. The other fields are as in
    `Intensities`, with a weight table, a horizon and a size power per edge.
    """

    time: float
    model: Model
    edges: list[str]
    weights: Floats
    horizons: Floats
    size_powers: Ints
    starts: Ints
    videos: Names
    at: Floats
    states: Floats
    intensity: Floats  # λ at `time`
    size: Ints
    cached: Flags
    held_bytes: Ints | None = None
    held_parts: Ints | None = None
    worth: Floats | None = None


@dataclass(frozen=True)
class NegativeEvents:
    """Those since the edges' ticks before, laid out as in `Tick`."""

    time: float
    edges: list[str]
    starts: Ints
    videos: Names
    at: Floats


@dataclass(frozen=True)
class Intensities:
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


@dataclass(frozen=True)
class Leaders(Intensities):
    """An edge's best held videos at its latest tick, best first."""
