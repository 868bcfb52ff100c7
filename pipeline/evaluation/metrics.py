"""The scored period of a trace, and the counts and rates that are measured over it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from msgspec import Struct

from operators.model.arrays import Floats, Ints
from pipeline.errors import HrsError
from pipeline.evaluation.edge_trace import EdgeTrace
from pipeline.evaluation.outcome import Outcome

HOUR, DAY = 3600, 86_400
DEFAULT_WARMUP, SHORT_TRACE = 7 * DAY, 10 * DAY
BILLING_SECONDS = 300  # transit is billed by the 95th percentile of averages over this time


@dataclass(frozen=True)
class ScoredPeriod:
    """The scored part of a trace, cut into days, or into hours if it is short."""

    origin: float  # the first request's whole hour, where the warm-up starts
    start: float
    end: float  # the last request
    seconds: float  # from the first request to the last
    period: int  # seconds
    periods: Floats  # the start of each period that has a scored request
    busiest_day: float  # the start of the scored day with the most requests

    @classmethod
    def of(cls, times: Floats, warmup: float | None = None) -> Self:
        origin = times[0] // HOUR * HOUR
        if warmup is None:
            is_short = times[-1] - origin < SHORT_TRACE
            warmup = times[len(times) // 2] - origin if is_short else DEFAULT_WARMUP
        start = origin + warmup
        if start > times[-1]:
            raise HrsError(
                f"no request falls after the warm-up of {warmup / DAY:.3g} days, as the trace "
                f"spans {(times[-1] - origin) / DAY:.3g}: give a shorter --warmup"
            )
        period = DAY if times[-1] - start >= 3 * DAY else HOUR
        starts = start + period * np.arange((times[-1] - start) // period + 1)
        periods = starts[np.diff(np.searchsorted(times, [*starts, np.inf])) > 0]
        first, end = float(times[0]), float(times[-1])
        days = start + DAY * np.arange((end - start) // DAY + 2)
        busiest = float(days[np.diff(np.searchsorted(times, days)).argmax()])
        return cls(float(origin), float(start), end, end - first, period, periods, busiest)

    @property
    def scored_seconds(self) -> float:
        return max(self.end - self.start, 1)

    def by_interval(self, time: Floats, size: Ints) -> Floats:
        """Add up bytes for each billing interval. The times are scored ones."""
        count = int(self.end - self.start) // BILLING_SECONDS + 1
        interval = (time - self.start).astype(np.int64) // BILLING_SECONDS
        return np.bincount(interval.clip(max=count - 1), size, count).astype(float)


class Rates(Struct, frozen=True, kw_only=True):
    """A rate is None if no request was scored. Byte rates are also None without sizes."""

    requests: int
    hit_rate: float | None
    byte_hit_rate: float | None
    origin_fetches_per_request: float | None
    writes_per_request: float | None
    seconds: float
    origin_bytes_per_byte: float | None = None
    bytes_written_per_byte: float | None = None
    bytes_admitted_per_byte: float | None = None
    disk_in_use: float | None = None
    origin_p95_bits_per_second: float | None = None
    drive_writes_per_day: float | None = None  # needs a capacity in bytes

    def rate(self, of_bytes: bool) -> float:
        return (self.byte_hit_rate if of_bytes else self.hit_rate) or 0

    def origin(self, of_bytes: bool) -> float:
        return (self.origin_bytes_per_byte if of_bytes else self.origin_fetches_per_request) or 0

    def written(self, of_bytes: bool) -> float:
        return (self.bytes_written_per_byte if of_bytes else self.writes_per_request) or 0


@dataclass(frozen=True)
class Score:
    """Counts that add up over edges."""

    requests: Ints  # by period, as are the next three
    hits: Ints
    bytes: Floats
    hit_bytes: Floats
    origin_bytes: Floats  # by billing interval: misses and prefetches
    prefetches: int
    prefetched_bytes: float
    writes: int
    written_bytes: float
    disk_in_use: float  # summed over requests; NaN where it is not measured
    admitted_bytes: float  # NaN likewise
    disk_bytes: float  # NaN for a capacity in videos
    seconds: float

    @classmethod
    def of(
        cls,
        edge: EdgeTrace,
        outcome: Outcome,
        span: ScoredPeriod,
        seconds: float = 0,
        disk_bytes: float = math.nan,
    ) -> Self:
        bounds = np.searchsorted(edge.time, [*span.periods, np.inf])
        periods = [(edge.size[a:b], outcome.hit[a:b]) for a, b in pairwise(bounds)]
        writes = outcome.writes[np.searchsorted(outcome.writes.time, span.start) :]
        missed, ahead = (
            bounds[0] + np.flatnonzero(~outcome.hit[bounds[0] :]),
            writes[writes.prefetch],
        )
        return cls(
            requests=np.diff(bounds),
            hits=np.array([np.count_nonzero(hit) for _, hit in periods]),
            bytes=np.array([size.sum(dtype=float) for size, _ in periods]),
            hit_bytes=np.array([size[hit].sum(dtype=float) for size, hit in periods]),
            origin_bytes=span.by_interval(edge.time[missed], edge.size[missed])
            + span.by_interval(ahead.time, ahead.size),
            prefetches=len(ahead),
            prefetched_bytes=ahead.size.sum(dtype=float),
            writes=len(writes),
            written_bytes=writes.size.sum(dtype=float),
            disk_in_use=outcome.disk_in_use * (bounds[-1] - bounds[0]),
            admitted_bytes=outcome.admitted_bytes,
            disk_bytes=disk_bytes,
            seconds=seconds,
        )

    @classmethod
    def total(cls, scores: Sequence[Self]) -> Self:
        fields = zip(*(vars(score).values() for score in scores), strict=True)
        return cls(*(np.sum(values, axis=0) for values in fields))

    def behind_edges(self, received: Floats) -> Self:
        """Return what a shield adds to its edges' score, given the bytes that they fetch from it.

        It has no viewers of its own, and what it serves is no longer asked of the origin.
        """
        return replace(
            self,
            requests=0 * self.requests,
            bytes=0 * self.bytes,
            origin_bytes=self.origin_bytes - received,
            disk_in_use=0,
        )

    def bits_per_second(self, sample: float) -> Floats:
        """Return the origin's bandwidth by billing interval, scaled up from a sample."""
        return self.origin_bytes * 8 / BILLING_SECONDS / sample

    def figures(self, has_sizes: bool, span: ScoredPeriod, sample: float = 1) -> Rates:
        requests, hits = int(self.requests.sum()), int(self.hits.sum())
        asked, hit_bytes = self.bytes.sum() * has_sizes, self.hit_bytes.sum()
        return Rates(
            requests=requests,
            hit_rate=_ratio(hits, requests),
            byte_hit_rate=_ratio(hit_bytes, asked),
            origin_fetches_per_request=_ratio(requests - hits + self.prefetches, requests),
            writes_per_request=_ratio(self.writes, requests),
            seconds=round(float(self.seconds), 4),
            origin_bytes_per_byte=_ratio(asked - hit_bytes + self.prefetched_bytes, asked),
            bytes_written_per_byte=_ratio(self.written_bytes, asked),
            bytes_admitted_per_byte=_ratio(self.admitted_bytes, asked),
            disk_in_use=_ratio(self.disk_in_use, requests),
            origin_p95_bits_per_second=_p95(self.bits_per_second(sample)) if has_sizes else None,
            drive_writes_per_day=_ratio(
                self.written_bytes * DAY / span.scored_seconds, self.disk_bytes * has_sizes
            ),
        )


def _p95(values: Floats) -> float:
    """Leave out the highest twentieth, as a bill does, and take the next."""
    return float(np.sort(values)[int(0.95 * len(values))])


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole and not np.isnan(part / whole) else None
