"""Each edge's counts over time, for the last day that this process has run."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from operators.model.arrays import Floats
from operators.records import EdgeTotals
from pipeline.job.monitoring.fleet import baseline_origin
from pipeline.job.monitoring.status import JobStatus

# When the samples are full, every other one is dropped and the pause doubles. Once they span a
# day, the oldest is dropped instead.
SAMPLES = 120
FIRST_PAUSE = 24 * 3600 / SAMPLES / 2**10
LONGEST_PAUSE = 24 * 3600 / SAMPLES
LEAST_REQUESTS = 50  # per point, as a rate over fewer is mostly noise
# A row of counts has the time, four kinds of demand, the misses among each, and one more count: the
# baseline's misses if all tiers were plain nginx.
DEMAND, MISSED, LRU_MISSED, TIERS_MISSED = slice(1, 5), slice(5, 9), 8, 9


class Point(NamedTuple):
    """The rates between the previous point and `time`, which is event time."""

    time: float
    hit_rate: float
    # Byte hit rates, or None where unknown.
    predicted: float | None
    real: float | None
    lru: float | None


class History:
    """One thread calls `sample` after each of `pauses`. Other threads may read the curves."""

    def __init__(self, status: JobStatus) -> None:
        self._status = status
        self._pause = FIRST_PAUSE
        # A row of counts per edge, in the order of `status.totals`, which never loses an edge.
        self._samples: list[Floats] = []

    def pauses(self) -> Iterator[float]:
        while True:
            yield self._pause

    def sample(self) -> None:
        _, counts = self._now()
        if not len(counts) or (self._samples and np.array_equal(counts, self._samples[-1])):
            return
        samples = [*self._samples, counts]
        if len(samples) > SAMPLES:
            samples = samples[::2] if self._pause < LONGEST_PAUSE else samples[1:]
            self._pause = min(2 * self._pause, LONGEST_PAUSE)
        self._samples = samples

    def curves(self, edges: list[str], points: int) -> dict[str, list[Point]]:
        """Return a curve of at most about `points` points for each of the edges."""
        samples, (rows, now) = self._samples, self._now()
        return {
            edge: _curve([s[rows[edge]] for s in (*samples, now) if rows[edge] < len(s)], points)
            for edge in edges
        }

    def overall(self, points: int) -> list[Point]:
        samples, now = self._samples, self._now()[1]
        caches = list(self._status.totals.values())
        is_first = np.array([not t.is_shield for t in caches], float)
        is_last = np.array([t.shield not in self._status.totals for t in caches], float)

        def summed(sample: Floats) -> Floats:
            row: Floats = np.r_[sample[:, 0].max(), is_last[: len(sample)] @ sample[:, 1:]]
            row[DEMAND] = is_first[: len(sample)] @ sample[:, DEMAND]
            row[LRU_MISSED] = row[TIERS_MISSED]
            return row

        return _curve([summed(sample) for sample in (*samples, now) if len(sample)], points)

    def _now(self) -> tuple[dict[str, int], Floats]:
        totals = list(self._status.totals.values())
        counts = list(map(_counts, totals))
        return {t.edge: row for row, t in enumerate(totals)}, np.array(counts, float)


def _counts(t: EdgeTotals) -> tuple[float, ...]:
    m = t.measured
    demand = t.requests, t.bytes_requested, m.logged, m.requested
    missed = t.requests - t.hits, t.bytes_requested - t.bytes_hit, m.logged_origin, m.lru_origin
    return t.watermark, *demand, *missed, baseline_origin(t)


def _curve(samples: list[Floats], points: int) -> list[Point]:
    """Join neighbouring samples until each interval has enough time and requests."""
    samples = [sample for sample in samples if math.isfinite(sample[0])]
    if not samples:
        return []
    curve, start, shortest = [], samples[0], (samples[-1][0] - samples[0][0]) / points
    for end in samples:
        step = (end - start).tolist()
        if (step[0] >= shortest or end is samples[-1]) and step[1] >= LEAST_REQUESTS:
            hit_rate, predicted, real, lru = (
                min(max(demand - missed, 0) / demand, 1) if demand else None
                for demand, missed in zip(step[DEMAND], step[MISSED], strict=True)
            )
            curve.append(Point(end[0], hit_rate or 0, predicted, real, lru))
            start = end
    return curve
