"""Rows that a trace has twice, as when a log was shipped twice or its copy is read too."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from operators.model.arrays import Flags
from operators.stream.duplicates import DuplicateFilter
from operators.stream.ordering import order_of
from pipeline.traces.batches import to_keyed
from pipeline.traces.sessionizer import whole_instants
from pipeline.traces.sorting import SortedRows

SAMPLED_ROWS = 1000  # of each page


def is_doubled(rows: SortedRows) -> bool:
    """Tell by a sample whether the job would drop duplicates of some edge."""
    duplicates = DuplicateFilter()
    for page in whole_instants(rows):
        time = page["time"].to_numpy()
        end = time.searchsorted(time[:SAMPLED_ROWS][-1], "right")
        if _copies(page.slice(0, end), duplicates).any():
            return True
    return False


def with_copies(rows: SortedRows) -> Iterator[tuple[pa.Table, Flags]]:
    """Yield the rows of a doubled trace in order, and which of them to drop."""
    duplicates = DuplicateFilter(suspected=True)
    return ((table, _copies(table, duplicates)) for table in whole_instants(rows))


def _copies(rows: pa.Table, duplicates: DuplicateFilter) -> Flags:
    requests = to_keyed(rows)
    order, copies = order_of(requests), np.empty(len(rows), np.bool_)
    copies[order] = duplicates.copies(requests[order])
    return copies
