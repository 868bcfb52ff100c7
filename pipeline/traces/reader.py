"""`Trace`, through which every command reads files."""

import shlex
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from operators.model.arrays import Ints
from operators.records import HIT, UNSTATED, Requests
from operators.settings import CacheSettings
from pipeline.errors import HrsError
from pipeline.traces.access_logs.inference import suggest_pattern
from pipeline.traces.assembler import Assembler
from pipeline.traces.batches import to_requests
from pipeline.traces.diagnostics.report import EXAMPLES, Finding, TraceReport, quoted
from pipeline.traces.duplicates import is_doubled, with_copies
from pipeline.traces.rows import with_lines
from pipeline.traces.sessionizer import whole_instants
from pipeline.traces.settings import TraceSettings
from pipeline.traces.sorting import SortedRows, gather
from pipeline.traces.sources import Files, OnProgress, RowSource
from pipeline.traces.times.column import LateDateOrderError
from pipeline.traces.times.time_outliers import DailyCounts

BATCH_ROWS = 65_536
YEAR = 365.25 * 86_400
LIKELY_YEARS = 5
LINE_BITS = 42  # of a row's `line`; those above number its file
DUPLICATE = "a duplicate; every request is there twice, as when a log is shipped or given twice"
OUTLIER = "the time is far from all the others; to keep it, give an earlier --from or later --until"


class LoggedHits(NamedTuple):
    """What the real cache served, counted over the lines that have a cache status."""

    requests: int
    hits: int
    bytes: int
    hit_bytes: int


class Trace:
    """The requests in files, folders, standard input (`-`) or another source, in time order.

    The last row of a file may be its earliest, so all is read and sorted before the first batch.
    Later passes reuse that work, and yield the same batches. Viewings are folded, unless the
    settings ask for parts. `report` has the counts and warnings of the latest pass, and `progress`
    the share of it that is done. With `cache`, the report says if a capacity in bytes lacks sizes.
    """

    def __init__(
        self,
        source: Iterable[Path | str] | RowSource,
        settings: TraceSettings | None = None,
        examples_kept: int | None = EXAMPLES,
        cache: CacheSettings | None = None,
    ) -> None:
        self._settings, self._cache = settings or TraceSettings(), cache
        self._source = Files(source, self._settings) if isinstance(source, Iterable) else source
        self.name, self.paths = self._source.name, self._source.paths
        self.report = TraceReport(examples_kept)
        self.progress = 0.0
        self.count = 0  # of rows before folding, once loaded
        self.span = np.nan, np.nan  # the first time and the last, once loaded
        self._rows: SortedRows | None = None
        self._recent: deque[tuple[int, Ints]] = deque(maxlen=8)  # first requests, and places

    def __iter__(self) -> Iterator[Requests]:
        return (to_requests(rows, not self._settings.parts) for rows in self.tables())

    def tables(self) -> Iterator[pa.Table]:
        """Yield the batches as rows, which also have the columns that `Requests` lacks."""
        self.load()
        report, folds = self.report, not self._settings.parts
        report.requests = report.folded = 0
        self._assembler.rewind()
        tables = gather(self._in_order(), BATCH_ROWS)
        for table in whole_instants(tables) if folds and self._has_clients else tables:
            rows = self._assembler.fold(table)
            self._recent.append((report.requests, rows["line"].to_numpy()))
            report.requests += len(rows)
            report.folded += len(table) - len(rows)
            self.progress = (report.requests + report.folded) / self.count
            if len(rows):
                yield rows

    def load(self, on_progress: OnProgress = lambda share: None) -> SortedRows:
        """Read and sort the files, once. Any error in them is raised here."""
        if self._rows is None:
            try:
                self._rows = self._sort(self._settings, on_progress)
            except LateDateOrderError as error:
                if not self._source.can_rewind:
                    raise
                settled = replace(self._settings, date_order=error.order)
                self._rows = self._sort(settled, on_progress)
        return self._rows

    def findings(self) -> list[Finding]:
        self.load()
        return list(self.report.findings.values())

    def place(self, request: int) -> str:
        """Return the file and line of a request that this pass has lately yielded, from 0."""
        for first, lines in reversed(self._recent):
            if first <= request < first + len(lines):
                number, line = divmod(int(lines[request - first]), 1 << LINE_BITS)
                return self.report.files[number].place(line)
        return f"request {request + 1:,} of {self.name}"

    def served(self, start: float = -np.inf, end: float = np.inf) -> LoggedHits | None:
        """Return what the log's cache served from `start` to before `end`, if the log says."""
        rows, totals = self.load(), np.zeros(4, np.int64)
        if not any({"cache", "status"} & file.columns.keys() for file in self.report.files):
            return None
        start, end = max(start, self.span[0]), min(end, np.nextafter(self.span[1], np.inf))
        for page in rows.pages(lambda page: page.last >= start and page.first < end):
            time, status, sent = (page[n].to_numpy() for n in ("time", "cache_status", "sent"))
            known = (time >= start) & (time < end) & (status != UNSTATED) & (sent >= 0)
            hit = known & (status == HIT)
            totals += known.sum(), hit.sum(), sent[known].sum(), sent[hit].sum()
        return LoggedHits(*totals.tolist()) if totals[0] else None

    @property
    def _has_clients(self) -> bool:
        return any("client" in file.columns for file in self.report.files)

    def _in_order(self) -> Iterator[pa.Table]:
        for table in self.load():
            time = table["time"].to_numpy()
            first, beyond = (
                time.searchsorted(self.span[0]),
                time.searchsorted(self.span[1], "right"),
            )
            yield table.slice(first, beyond - first)

    def _sort(self, settings: TraceSettings, on_progress: OnProgress) -> SortedRows:
        report = self.report = TraceReport(self.report.examples_kept)
        days = DailyCounts()
        assembler = self._assembler = Assembler(self._settings, report, self._cache)

        def tables() -> Iterator[pa.Table]:
            for table, file in self._source.read(settings, report, on_progress):
                table = with_lines(table, table["line"].to_numpy() + (file.number << LINE_BITS))
                days.add(table["time"].to_numpy())
                yield assembler.add(table)

        rows = SortedRows(tables())
        assembler.write_notes()
        if not rows.count:
            lines = [f"found no requests in {self.name}", *report.warnings()]
            if pattern := suggest_pattern(report.paths):
                lines.append(f"These paths suggest --video-pattern {shlex.quote(pattern)}")
            raise HrsError("\n".join(lines))
        if is_doubled(rows):
            rows = SortedRows(self._without_copies(rows))
        start, end = days.bounds()
        self._drop_outliers(
            rows, -np.inf if settings.from_ else start, np.inf if settings.until else end
        )
        self._note_span_and_catalogue(rows)
        return rows

    def _without_copies(self, rows: SortedRows) -> Iterator[pa.Table]:
        for table, copies in with_copies(rows):
            numbers, lines = np.divmod(table["line"].to_numpy()[copies], 1 << LINE_BITS)
            for number in np.unique(numbers).tolist():
                self.report.files[number].skip(DUPLICATE, lines[numbers == number].tolist())
            yield table.filter(~copies)

    def _drop_outliers(self, rows: SortedRows, start: float, end: float) -> None:
        """Report the rows outside these bounds, and set `count` and `span` to those inside."""
        self.count, (first, last) = rows.count, rows.span(start, end)
        for page in rows.pages(lambda page: page.first < start or page.last >= end):
            time, lines = page["time"].to_numpy(), page["line"].to_numpy()
            is_outlier = (time < start) | (time >= end)
            for outlier, place in zip(time[is_outlier], lines[is_outlier].tolist(), strict=True):
                number, line = divmod(place, 1 << LINE_BITS)
                shown = f"{datetime.fromtimestamp(outlier, UTC):%Y-%m-%d %H:%M:%S} UTC"
                self.report.files[number].skip(OUTLIER, [line], [shown])
                self.count -= 1
            if not is_outlier.all():
                first, last = min(first, time[~is_outlier][0]), max(last, time[~is_outlier][-1])
        self.report.rejected += rows.count - self.count
        self.span = float(first), float(last)

    def _note_span_and_catalogue(self, rows: SortedRows) -> None:
        if (years := (self.span[1] - self.span[0]) / YEAR) > LIKELY_YEARS:
            self.report.notes["span"] = (
                f"The trace spans {years:.0f} years. Look for wrong times with hrs inspect and "
                "leave them out with --from and --until, or give the unit with --time-unit."
            )
        if catalogue := self._assembler.catalogue.sizes():
            videos = next(iter(rows))["video"].to_pylist()
            if catalogue.keys().isdisjoint(videos):
                self.report.notes["unlisted"] = (
                    "The catalogue lists none of the trace's first videos, "
                    f"such as {quoted(videos[0])}."
                )
