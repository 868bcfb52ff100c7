"""What the readers tell each other, and how their counts add up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.job.monitoring.status import EdgeInput, ReaderCounts
from pipeline.job.source.reorder_buffer import WatermarkStatus

SUMS = ("read", "rejected", "late", "expired", "buffered", "lag")


@dataclass(frozen=True)
class ReaderStatus:
    """Sent through the dataflow to every other reader, whenever it changes."""

    reader: int
    watermarks: WatermarkStatus
    counts: ReaderCounts  # `edges` is large, so it is left empty unless it was just updated
    processed: float  # for back-pressure; only process 0 gets the caches' reports
    stopping: bool  # on a signal, which then stops the others too
    done: bool  # this is its last status


def sum_counts(readers: Sequence[ReaderCounts]) -> ReaderCounts:
    """Return the totals, without `edges`."""
    shares = [counts.progress for counts in readers if counts.progress is not None]
    totals = ReaderCounts(
        skipped=dict(sum((Counter(counts.skipped) for counts in readers), Counter())),
        transaction_wait=max(counts.transaction_wait for counts in readers),
        trouble=next((counts.trouble for counts in readers if counts.trouble), None),
        progress=sum(shares) / len(shares) if shares else None,
    )
    for name in SUMS:
        setattr(totals, name, sum(getattr(counts, name) for counts in readers))
    return totals


def merge_edges(readers: Sequence[ReaderCounts]) -> dict[str, EdgeInput]:
    """Add up each edge's late requests, and take its longest delay and largest clock offset."""
    merged = dict(readers[0].edges)
    for counts in readers[1:]:
        for edge, new in counts.edges.items():
            old = merged.get(edge, EdgeInput())
            delay = max((e.log_delay for e in (old, new) if e.log_delay is not None), default=None)
            offset = max(old.clock_offset, new.clock_offset)
            merged[edge] = EdgeInput(old.late + new.late, delay, offset)
    return merged
