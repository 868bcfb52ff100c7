"""The last step of reading: rows in order become `Requests`."""

import numpy as np
import pyarrow as pa

from operators.model.arrays import Ints, Texts
from operators.records import Requests
from pipeline.traces.cells import to_numpy
from pipeline.traces.report import Report
from pipeline.traces.viewings import Viewings


def to_requests(
    rows: pa.Table, viewings: Viewings, catalogue: dict[str, int], report: Report
) -> Requests:
    """Fold viewings, look sizes up, and count the outcome. The catalogue overrules the trace."""
    kept = viewings.first_requests(rows)
    report.folded += len(rows) - len(kept)
    report.requests += len(kept)
    videos, video_at = _distinct(kept["video"])
    edges, edge_at = _distinct(kept["edge"])
    # Arrow's memory is read-only, and the operators are free to write to theirs.
    time, size, negative = (np.array(kept[name]) for name in ("time", "size", "negative"))
    if catalogue:
        listed = np.array([catalogue.get(video, 0) for video in videos], np.int64)[video_at]
        size = np.where(listed > 0, listed, size)
    return Requests.of(time, videos[video_at], edges[edge_at], size, negative)


def _distinct(ids: pa.ChunkedArray) -> tuple[Texts, Ints]:
    """Make one Python string for each distinct id, which saves time here and in every hash."""
    encoded = ids.combine_chunks().dictionary_encode()
    return to_numpy(encoded.dictionary), to_numpy(encoded.indices)
