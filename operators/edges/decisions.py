"""What a ranked cache publishes, in pieces that each fit in one Kafka message."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from operators.edges.ranking import Flips
from operators.model.arrays import Flags, Floats, Ints, Texts
from operators.model.compiled import compiled
from operators.model.intensity import Model

MESSAGE_BYTES = 800_000  # brokers take 1 MB by default
ALWAYS_FITS = 128  # ids, at 1024 characters each


@dataclass(frozen=True)
class Changes:
    """Change i evicts `videos[bounds[2i]:bounds[2i+1]]`, and admits up to `bounds[2i+2]`."""

    edge: str
    first_seq: int
    time: Floats
    bounds: Ints
    videos: Texts


@dataclass(frozen=True)
class Contents:
    edge: str
    seq: int
    time: float
    videos: Texts  # best first


@dataclass(frozen=True)
class Intensities:
    """The videos that changed since the tick before, and what ranks them."""

    edge: str
    time: float
    model: Model
    horizon: float
    size_power: int  # priority = expected requests an hour × size ** size_power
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


@dataclass(frozen=True)
class NegativeEvents:
    edge: str
    time: float
    videos: Texts
    at: Floats


def pieces(videos: Texts, bytes_beside_each: int = 0) -> list[slice]:
    """Cut a list into runs that fit in a message, however their ids are escaped."""
    sizes = (
        6 * np.fromiter(map(len, videos.tolist()), np.int64, len(videos)) + 3 + bytes_beside_each
    )
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // MESSAGE_BYTES)) + 1
    return [slice(a, b) for a, b in pairwise([0, *cuts.tolist(), len(videos)])]


def net_changes(flips: Flips, names: Texts) -> tuple[Floats, Ints, Ints]:
    """Sum each second's flips into one change. Return times, bounds and rows as in `Changes`."""
    count = int(flips.length[0])
    time, bounds, rows = (
        np.empty(count),
        np.zeros(2 * count + 1, np.int64),
        np.empty(count, np.int64),
    )
    changes = _net(flips, np.zeros(len(names), np.int8), time, bounds, rows)
    time, bounds = time[:changes], bounds[: 2 * changes + 1]
    rows = rows[: bounds[-1]]
    starts, middles = bounds[::2], bounds[1::2]
    large = np.flatnonzero(np.diff(starts) > ALWAYS_FITS)
    if not len(large):
        return time, bounds, rows

    # A change too large for one message becomes several. Its evictions come first, so the cache
    # is never over capacity in between.
    cuts = [
        starts[i] + p.start for i in large for p in pieces(names[rows[starts[i] : starts[i + 1]]])
    ]
    new_starts = np.union1d(starts, cuts)
    whole = np.searchsorted(starts, new_starts[:-1], side="right") - 1
    bounds = np.repeat(new_starts, 2)[:-1]
    bounds[1::2] = np.clip(middles[whole], new_starts[:-1], new_starts[1:])
    return time[whole], bounds, rows


@compiled
def _net(flips: Flips, net: Ints, time: Floats, bounds: Ints, rows: Ints) -> int:
    changes = written = first = 0
    while first < flips.length[0]:
        beyond = first
        while beyond < flips.length[0] and flips.second[beyond] == flips.second[first]:
            net[flips.row[beyond]] += 1 if flips.admitted[beyond] else -1
            beyond += 1
        for side, sign in enumerate((-1, 1)):
            for row in flips.row[first:beyond]:
                if net[row] == sign:
                    rows[written], net[row] = row, 0
                    written += 1
            bounds[2 * changes + 1 + side] = written
        if written > bounds[2 * changes]:
            time[changes] = flips.second[first]
            changes += 1
        first = beyond
    return changes
