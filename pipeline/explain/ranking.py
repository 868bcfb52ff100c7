"""An edge's videos in order of priority, each with the reasons for its rank."""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from hrs_cache.mirror import CacheMirror
from operators.edges.output.decisions import REACH_PERCENTS, EdgeIntensities
from operators.model.intensity import decompose, intensities
from operators.model.kernels import COUNT
from operators.stream.schedule import HOUR


@dataclass(frozen=True)
class Explanation:
    """One video at one edge and tick. Rates are requests per hour, or under --parts viewings."""

    video: str
    edge: str
    time: float
    cached: bool
    rank: int  # from 1, among the `known` videos: pinned ones first, and then by priority
    known: int
    held: int
    requests: int
    intensity: float
    parts: dict[str, float]  # they add up to the intensity
    horizon_hours: float
    expected: float  # the mean intensity over the horizon, or up to a rhythm's next peak
    size_power: int  # priority = expected × size ** size_power × worth
    priority: float
    cutoff: float | None  # the priority of the weakest cached video that is not pinned
    pinned_until: float | None
    # Only under --parts:
    held_bytes: int | None
    held_parts: int | None
    worth: float | None
    # Only under --partial, and if known:
    reach: dict[int, int] | None  # the position that each percentage of viewings gets to
    stretches: dict[str, list[int]] | None  # by rendition, as in the decisions


@dataclass(frozen=True)
class Listing:
    """An edge's best videos, and those on either side of the cut-off. Each is best first."""

    top: list[Explanation]
    weakest_cached: list[Explanation]
    strongest_not_cached: list[Explanation]


class Ranking:
    def __init__(self, tick: EdgeIntensities, mirror: CacheMirror | None = None) -> None:
        """`mirror` gives the stretches under --partial, and must be as of the same time."""
        self._tick, self._mirror = tick, mirror
        self._hours_old = np.maximum(tick.time - tick.at, 0) / HOUR
        mean = intensities(tick.model, tick.states, self._hours_old, tick.horizon)
        self._expected = mean + sum(tick.timed(mean, tick.horizon))
        self._priority = self._expected * tick.size.astype(float) ** tick.size_power
        if tick.worth is not None:
            self._priority *= tick.worth
        self._pinned_until = np.zeros(len(mean)) if tick.pinned_until is None else tick.pinned_until
        self._is_pinned = self._pinned_until > tick.time
        self._standing = np.where(self._is_pinned, np.inf, self._priority)

    def listing(self, top: int, near: int) -> Listing:
        order, cached = np.argsort(-self._standing, kind="stable"), self._tick.cached
        evictable = order[(cached & ~self._is_pinned)[order]]
        lists = order[:top], evictable[::-1][:near][::-1], order[~cached[order]][:near]
        return Listing(*([self.explain(row) for row in rows] for rows in lists))

    def explain(self, row: int) -> Explanation:
        tick, priority = self._tick, self._priority
        parts = decompose(tick.model, tick.states[row], self._hours_old[row])
        rhythm, calibration = tick.timed(np.array([sum(parts.values())]), rows=slice(row, row + 1))
        parts |= {"rhythm": float(rhythm[0]), "calibration": float(calibration[0])}
        evictable = priority[tick.cached & ~self._is_pinned]
        return Explanation(
            video=tick.videos[row],
            edge=tick.edge,
            time=tick.time,
            cached=bool(tick.cached[row]),
            rank=int((self._standing > self._standing[row]).sum()) + 1,
            known=len(priority),
            held=int(tick.cached.sum()),
            requests=int(tick.states[row, COUNT]),
            intensity=sum(parts.values()),
            parts=parts,
            horizon_hours=tick.horizon,
            expected=float(self._expected[row]),
            size_power=tick.size_power,
            priority=float(priority[row]),
            cutoff=float(evictable.min()) if len(evictable) else None,
            pinned_until=float(self._pinned_until[row]) if self._is_pinned[row] else None,
            held_bytes=None if tick.held_bytes is None else int(tick.held_bytes[row]),
            held_parts=None if tick.held_parts is None else int(tick.held_parts[row]),
            worth=None if tick.worth is None else float(tick.worth[row]),
            reach=self._reach(row),
            stretches=self._stretches(tick.videos[row]),
        )

    def _reach(self, row: int) -> dict[int, int] | None:
        if self._tick.reach is None:
            return None
        positions = zip(REACH_PERCENTS, self._tick.reach[row].tolist(), strict=True)
        return {percent: position for percent, position in positions if position >= 0} or None

    def _stretches(self, video: str) -> dict[str, list[int]] | None:
        mirror = self._mirror
        if mirror is None or not mirror.in_step or video not in mirror.videos:
            return None
        return mirror.stretches.get(video, {})


def spans_of(bounds: list[int]) -> list[tuple[int, int | None]]:
    """Return the first and last position of each wanted stretch. The final one may have no end.

    >>> spans_of([0, 4, 8])
    [(0, 3), (8, None)]
    """
    return list(zip_longest(bounds[::2], (end - 1 for end in bounds[1::2])))
