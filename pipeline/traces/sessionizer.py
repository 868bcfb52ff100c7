"""Sessionization: keep only the first request of each viewing, by the same rule as the job."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from operators.model.arrays import Flags, Ints
from operators.stream.ordering import order_of
from operators.stream.table import pair_keys
from operators.videos.viewings import ViewingTracker
from pipeline.traces.batches import to_keyed
from pipeline.traces.cells import to_numpy


class Sessionizer:
    """Expects rows in time order, or nearly so. `gap` is the silence that ends a viewing."""

    def __init__(self, gap: float) -> None:
        self._gap = gap
        self._viewings = ViewingTracker(gap)

    def first_requests(self, rows: pa.Table) -> pa.Table:
        """Drop the rows that continue a viewing."""
        if not self._gap or not rows["client"].to_numpy().any():
            return rows
        requests = to_keyed(rows)
        order, starts = order_of(requests), np.empty(len(rows), np.bool_)
        starts[order] = self._viewings.starts(requests[order])
        if starts.all():
            return rows
        r, alike = requests, requests.client + requests.negative
        for column in (r.video_key, r.edge_key, r.time.view(np.int64), r.size):
            alike = pair_keys(column, alike)
        return rows.filter(_moved_first(starts, alike))


def _moved_first(starts: Flags, alike: Ints) -> Flags:
    """Of rows that differ only in their part, keep the first, so ties keep the file's order."""
    group = to_numpy(pa.array(alike).dictionary_encode().indices)
    counts = np.bincount(group)
    if len(counts) == len(group):
        return starts
    order, rank = np.argsort(group, kind="stable"), np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank < np.bincount(group, starts)[group]


def whole_instants(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Regroup sorted rows so that equal times are in one table, as ties are sorted by content."""
    buffered: list[pa.Table] = []
    for table in filter(len, tables):
        time = table["time"].to_numpy()
        if last := int(time.searchsorted(time[-1])):
            yield pa.concat_tables([*buffered, table.slice(0, last)])
            buffered = []
        buffered.append(table.slice(last))
    if buffered:
        yield pa.concat_tables(buffered)
