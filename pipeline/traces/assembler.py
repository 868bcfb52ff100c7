"""The steps between rows and requests, the same for a file, a topic and a followed log."""

import numpy as np
import pyarrow as pa

from operators.settings import CacheSettings
from pipeline.traces.batches import with_sizes
from pipeline.traces.catalogue import Catalogue
from pipeline.traces.diagnostics.notes import (
    note_segments,
    note_similar_edges,
    note_sizes,
    note_unused_flags,
)
from pipeline.traces.diagnostics.report import TraceReport
from pipeline.traces.sessionizer import Sessionizer
from pipeline.traces.settings import TraceSettings

# To find edges that are spelled in two ways: rows of each table, and distinct names in all.
ROWS_SAMPLED, EDGES_COMPARED = 2000, 2000


class Assembler:
    """Completes the rows of one input, and notes in `report` what only many of them show.

    Call `add` on each table as it is read, `write_notes` before the report is shown, and `fold` on
    the tables in time order. With `cache`, a note says if a capacity in bytes lacks sizes.
    """

    def __init__(
        self, settings: TraceSettings, report: TraceReport, cache: CacheSettings | None = None
    ) -> None:
        self._settings, self._report, self._cache = settings, report, cache
        self.catalogue = Catalogue(settings, report)
        self._edges: set[str] = set()
        self._rows = self._unsized = 0
        self._flags_checked = False
        self.rewind()

    def add(self, rows: pa.Table) -> pa.Table:
        """Return the rows with their sizes. The catalogue overrules the trace."""
        rows = with_sizes(rows, self.catalogue.sizes())
        self._rows += len(rows)
        self._unsized += int(np.count_nonzero(rows["size"].to_numpy() == 0))
        if len(self._edges) < EDGES_COMPARED:
            self._edges.update(rows["edge"][:ROWS_SAMPLED].unique().to_pylist())
        return rows

    def write_notes(self) -> None:
        report, settings = self._report, self._settings
        if not self._flags_checked:
            self._flags_checked = True
            note_unused_flags(report, settings)
        note_segments(report, settings)
        note_similar_edges(report, self._edges)
        if self._cache:
            note_sizes(report, self._cache, self._unsized, self._rows)

    def fold(self, rows: pa.Table) -> pa.Table:
        """Keep the first request of each viewing, unless the settings ask for parts."""
        return rows if self._settings.parts else self._sessionizer.first_requests(rows)

    def rewind(self) -> None:
        """Forget the open viewings, for another pass over the same rows."""
        self._sessionizer = Sessionizer(self._settings.viewing_gap)
