"""An edge's videos as its intensity messages tell of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from operators.edges.decisions import Intensities
from operators.model.arrays import Flags, Floats, Ints
from operators.model.intensity import intensities, split
from operators.model.kernels import COUNT
from operators.stream.hashing import keys_of
from operators.stream.schedule import HOUR
from operators.stream.table import NONE, Table


class _Latest(NamedTuple):
    state: Floats
    at: Floats
    size: Ints
    cached: Flags


@dataclass(frozen=True)
class Explanation:
    """One video at one edge and tick. Rates are requests an hour."""

    video: str
    edge: str
    time: float
    cached: bool
    rank: int  # by priority, from 1, among the `known` videos
    known: int
    held: int
    requests: int
    intensity: float
    parts: dict[str, float]  # they add up to the intensity
    horizon_hours: float
    expected: float  # the mean intensity over the horizon
    size_power: int  # priority = expected × size ** size_power
    priority: float
    cutoff: float | None  # the weakest cached video's priority


class Moment(NamedTuple):
    time: float
    cached: bool
    parts: dict[str, float]
    expected: float
    cutoff: float  # what this video would need to expect to equal the weakest cached one


class Ledger:
    """Follows one edge, and one video's history there if `keeps_history`."""

    def __init__(self, video: str, keeps_history: bool) -> None:
        self._video, self._keeps_history = video, keeps_history
        self._key = keys_of(np.array([video], object))
        self._videos: Table[_Latest] | None = None
        self._tick: Intensities | None = None
        self._history: dict[float, Moment] = {}

    def add(self, tick: Intensities) -> None:
        """Take a message. After a restart the job repeats some, and the later copy counts."""
        if self._videos is None or self._videos.columns.state.shape[1] != tick.states.shape[1]:
            self._videos = Table(
                _Latest(tick.states[:1], tick.at[:1], tick.size[:1], tick.cached[:1])
            )
        rows = self._videos.rows(keys_of(tick.videos), tick.videos)
        latest, self._tick = self._videos.columns, tick
        latest.state[rows], latest.at[rows] = tick.states, tick.at
        latest.size[rows], latest.cached[rows] = tick.size, tick.cached
        if self._keeps_history and (now := self.explain(ranked=False)):
            cutoff = (now.cutoff or 0) * (now.expected / now.priority if now.priority else 1)
            self._history[now.time] = Moment(now.time, now.cached, now.parts, now.expected, cutoff)

    @property
    def history(self) -> list[Moment]:
        return sorted(self._history.values(), key=lambda moment: moment.time)

    def explain(self, ranked: bool = True) -> Explanation | None:
        """Explain the video as of the latest message, if the edge has heard of it.

        Unless `ranked`, the rank is only among cached videos, which is much quicker.
        """
        if self._videos is None or self._tick is None:
            return None
        tick, latest, row = self._tick, self._videos.columns, self._videos.find(self._key)[0]
        if row == NONE:
            return None
        rivals = np.arange(len(self._videos)) if ranked else np.flatnonzero(latest.cached)
        rows = np.append(row, rivals[rivals != row])
        hours_old = np.maximum(tick.time - latest.at[rows], 0) / HOUR
        expected = intensities(tick.model, latest.state[rows], hours_old, tick.horizon)
        priority = expected * latest.size[rows].astype(float) ** tick.size_power
        held = priority[latest.cached[rows]]
        parts = split(tick.model, latest.state[row], hours_old[0])
        return Explanation(
            video=self._video,
            edge=tick.edge,
            time=tick.time,
            cached=bool(latest.cached[row]),
            rank=int((priority > priority[0]).sum()) + 1,
            known=len(self._videos),
            held=len(held),
            requests=int(latest.state[row, COUNT]),
            intensity=sum(parts.values()),
            parts=parts,
            horizon_hours=tick.horizon,
            expected=float(expected[0]),
            size_power=tick.size_power,
            priority=float(priority[0]),
            cutoff=float(held.min()) if len(held) else None,
        )
