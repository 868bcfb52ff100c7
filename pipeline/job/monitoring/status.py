"""The job's status. On process 0, the source and the operators' reports keep it current."""

import math
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from operators.records import EdgeTotals
from pipeline.job.monitoring.bandwidth import OriginBandwidth

if TYPE_CHECKING:
    from operators.edges.output.decisions import TopVideos
    from pipeline.job.monitoring.diagnosis import Diagnosis

# A step's state in a checkpoint: plain values and arrays, never classes of ours.
StoredState = dict[str, Any]


@dataclass(frozen=True)
class EdgeInput:
    """How one edge's requests arrive."""

    late: int = 0  # requests that came after the watermark
    log_delay: float | None = None  # recent seconds from a request to its arrival; None unless live
    clock_offset: float = 0.0  # seconds by which the edge's clock is ahead


@dataclass
class ReaderCounts:
    """One reader's figures. Counts run from the first request, restarts included."""

    read: int = 0
    rejected: int = 0
    skipped: dict[str, int] = field(default_factory=dict)  # valid, but no video requests; by reason
    late: int = 0
    expired: int = 0  # removed by Kafka before they were read
    buffered: int = 0  # read, and waiting for the watermark
    lag: int = 0
    transaction_wait: float = 0.0  # seconds that an open transaction has held a partition back
    progress: float | None = None  # 0 to 1, if the input has an end
    trouble: str | None = None
    edges: dict[str, EdgeInput] = field(default_factory=dict)


@dataclass
class JobStatus(ReaderCounts):
    """The totals of all readers, and what the operators have reported."""

    folded: int = 0  # records that continued a viewing
    duplicates: dict[str, int] = field(default_factory=dict)  # dropped copies of records, by edge
    watermark: float = -math.inf
    finished: bool = False
    totals: dict[str, EdgeTotals] = field(default_factory=dict)
    top_videos: dict[str, "TopVideos"] = field(default_factory=dict)  # by edge; not stored
    diagnoses: dict[str, "Diagnosis"] = field(default_factory=dict)  # likewise
    bandwidth: OriginBandwidth = field(default_factory=OriginBandwidth)
    refits: int = 0
    failed_refits: int = 0
    refit_seconds: float = 0.0
    polled: float | None = None  # when the reader last ran, on the monotonic clock
    started: float = field(default_factory=time.monotonic)

    def input_of(self, edge: str) -> EdgeInput:
        return self.edges.get(edge) or EdgeInput()

    def warnings(self, edge: str) -> list[str]:
        return self.diagnoses[edge].warnings() if edge in self.diagnoses else []

    def active_edges(self) -> list[EdgeTotals]:
        """Return the totals of the edges that the source has not retired."""
        return [t for t in list(self.totals.values()) if not self.edges or t.edge in self.edges]
