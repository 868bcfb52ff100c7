"""The figures that `hrs inspect` prints."""

import heapq
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from operators.records import Requests
from operators.stream.hashing import keys_of
from operators.stream.record import Keyed
from operators.stream.table import Table, pair_keys
from pipeline.traces.access_logs.inference import suggest_pattern
from pipeline.traces.reader import LoggedHits, Trace
from pipeline.traces.settings import TraceSettings

SHORTEST_GAP = 3600.0
GAP_FACTOR = 20  # a steady stream is silent for 20 mean intervals once in 500 million
GAPS_KEPT = 5
FIRST_ROWS = 3


class _Sized(Keyed):
    size: int = 0


class PartSizes:
    """The distinct parts of a trace, each with the largest size that it was seen with."""

    def __init__(self) -> None:
        self._table = Table(_Sized)

    def __len__(self) -> int:
        return len(self._table)

    @property
    def bytes(self) -> int:
        return int(self._table.records["size"][: len(self)].sum(dtype=float))

    def add(self, requests: Requests) -> None:
        rows, _ = self._table.add(pair_keys(keys_of(requests.video), requests.part))
        np.maximum.at(self._table.records["size"], rows, requests.size)


@dataclass
class TraceSummary:
    requests: int = 0
    negatives: int = 0
    sized: int = 0
    bytes: int = 0
    parts: PartSizes | None = None
    served: LoggedHits | None = None
    pattern: str | None = None  # one that would suit the log better
    first: float = np.nan
    last: float = np.nan
    videos: set[str] = field(default_factory=set)
    edges: Counter[str] = field(default_factory=Counter)
    first_rows: list[tuple[float, str, str, int]] = field(default_factory=list)
    silences: list[tuple[float, float]] = field(default_factory=list)  # length, start

    @property
    def gaps(self) -> list[tuple[float, float]]:
        """Return the longest silences that chance does not explain, as start and length."""
        busy = self.last - self.first - sum(length for length, _ in self.silences)
        usual = busy / max(self.requests + self.negatives - 1 - len(self.silences), 1)
        return sorted((at, length) for length, at in self.silences if length > GAP_FACTOR * usual)


def summarise(trace: Trace, settings: TraceSettings) -> TraceSummary:
    summary = TraceSummary(parts=PartSizes() if settings.parts else None, served=trace.served())
    unmatched = sum(n for reason, n in trace.report.skipped.items() if "does not match" in reason)
    summary.pattern = (
        suggest_pattern(trace.report.paths) if unmatched > trace.count else trace.report.pattern
    )
    for batch in trace:
        if not summary.first_rows:
            summary.first = summary.last = float(batch.time[0])
            head = batch[:FIRST_ROWS]
            columns = (head.time, head.video, head.edge, head.size)
            summary.first_rows = list(zip(*(column.tolist() for column in columns), strict=True))
        times = np.append(summary.last, batch.time)
        long = np.flatnonzero(np.diff(times) >= SHORTEST_GAP)
        silences = [(float(times[at + 1] - times[at]), float(times[at])) for at in long]
        summary.silences = heapq.nlargest(GAPS_KEPT, summary.silences + silences)
        summary.last = float(times[-1])
        requests = batch[~batch.negative]
        summary.requests += len(requests)
        summary.negatives += len(batch) - len(requests)
        summary.sized += int(np.count_nonzero(requests.size))
        if summary.parts is not None:
            summary.bytes += int(requests.size.sum(dtype=float))
            summary.parts.add(requests)
        summary.videos.update(batch.video.tolist())
        summary.edges.update(requests.edge.tolist())
    return summary
