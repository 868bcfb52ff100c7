"""How late each edge's requests reach the job, for monitoring."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from operators.model.arrays import Ints
from operators.stream.clock import BACKFILL_GAIN, FAR
from operators.stream.requests import KeyedRequests
from pipeline.job.monitoring.status import EdgeInput

# An edge's longest delay is shown for this long. A buffered log has a long one at every flush.
PEAK_SECONDS = 60
OLDEST_LOG = 35 * FAR  # logs are rotated at least monthly; an older one is a recorded trace

log = logging.getLogger(__name__)


@dataclass
class _Start:
    at: float  # when the edge's first request was read
    age: float  # the least that its requests have had
    old_until: float = -math.inf  # requests up to this time are from an old log


class EdgeDelays:
    def __init__(self, late: Mapping[str, int], known: Iterable[str]) -> None:
        """The `known` edges were read before a restart."""
        self.late = Counter(late)
        self._starts = {edge: _Start(-math.inf, -math.inf) for edge in known}
        self._peaks: dict[str, tuple[float, float]] = {}  # the delay, and when it was seen

    def find_old_logs(self, requests: KeyedRequests, now: float) -> None:
        """Notice a new edge whose shipper starts with old lines. Those do not count as late.

        A slow clock stays behind by the same amount, while an old log gains on the wall clock.
        """
        for edge, rows in _by_edge(requests, np.flatnonzero(requests.time > now - OLDEST_LOG)):
            if (start := self._starts.get(edge)) and start.old_until >= start.at:
                continue
            times = requests.time[rows]
            start = self._starts[edge] = start or _Start(now, now - times.min())
            was_old, age = start.old_until > -math.inf, now - times.max()
            if age < start.age - (0 if was_old else BACKFILL_GAIN):
                start.age, start.old_until = age, min(times.max(), start.at)
                self._peaks.pop(edge, None)
                if not was_old:
                    log.info("edge %r starts with an old log, which is not counted as late", edge)

    def observe(self, requests: KeyedRequests, now: float) -> None:
        """Note the delays of requests that reached Kafka just now. A replay has none."""
        firsts = np.unique(requests.edge_key, return_index=True)[1]
        for edge, time in zip(requests.edge[firsts], requests.time[firsts].tolist(), strict=True):
            if time <= self._old_until(edge):
                continue
            delay = max(now - time, 0)
            peak, seen = self._peaks.get(edge, (0.0, now))
            if delay < FAR and (delay >= peak or now - seen > PEAK_SECONDS):
                self._peaks[edge] = delay, now

    def count_late(self, requests: KeyedRequests, lateness: float) -> int:
        """Count the late requests of a released batch, and warn of the edge that is latest."""
        late, longest, latest_edge = 0, 0.0, ""
        delays = requests.due - requests.time
        for edge, rows in _by_edge(requests, np.flatnonzero(delays)):
            if len(own := delays[rows][requests.time[rows] > self._old_until(edge)]):
                self.late[edge] += len(own)
                late += len(own)
                longest, latest_edge = max((longest, latest_edge), (float(own.max()), edge))
        if late:
            log.warning(
                "%d requests came late, by up to %.1f s: edge %r is %.0f s behind the newest "
                "requests, so its clock is slow or its log is delayed",
                late, longest, latest_edge, longest + lateness,
            )  # fmt: skip
        return late

    def report(
        self, edges: set[str], clock_offsets: Mapping[str, float], now: float
    ) -> dict[str, EdgeInput]:
        """Return the figures of `edges`, and forget those of retired and refused edges."""
        self.late = Counter({edge: count for edge, count in self.late.items() if edge in edges})
        # A new edge gets its slot only when the watermark passes its first request.
        peaks = self._peaks.items()
        starts = self._starts.items()
        self._starts = {e: s for e, s in starts if e in edges or now - s.at < FAR}
        self._peaks = {e: peak for e, peak in peaks if e in edges or now - peak[1] < PEAK_SECONDS}
        delays = {edge: delay for edge, (delay, _) in self._peaks.items()}
        return {e: EdgeInput(self.late[e], delays.get(e), clock_offsets.get(e, 0.0)) for e in edges}

    def _old_until(self, edge: str) -> float:
        return self._starts[edge].old_until if edge in self._starts else -math.inf


def _by_edge(requests: KeyedRequests, rows: Ints) -> Iterable[tuple[str, Ints]]:
    """Group some of the rows by their edge."""
    if not len(rows):
        return ()
    rows = rows[np.argsort(requests.edge_key[rows])]
    starts = np.flatnonzero(np.diff(requests.edge_key[rows])) + 1
    return zip(requests.edge[rows[np.append(0, starts)]], np.split(rows, starts), strict=True)
