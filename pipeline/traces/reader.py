"""The one reader of traces."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import pyarrow as pa
from msgspec.structs import replace

from operators.records import Requests
from pipeline.errors import HrsError
from pipeline.traces.batches import to_requests
from pipeline.traces.files import list_files, name_of, open_file
from pipeline.traces.formats.detect import read_cells
from pipeline.traces.report import EXAMPLES, Report, quoted
from pipeline.traces.rows import RowMaker
from pipeline.traces.settings import TraceSettings
from pipeline.traces.sorting import SortedRows, gather
from pipeline.traces.values.times import LateDateOrderError
from pipeline.traces.video_sizes import read_catalogue
from pipeline.traces.viewings import Viewings

BATCH_ROWS = 65_536
YEAR = 365.25 * 86_400
LIKELY_YEARS = 5

OnProgress = Callable[[float], object]


class Trace:
    """The requests in files, folders or standard input (`-`), in time order.

    The last row of a file may be its earliest, so all is read and sorted before the first batch.
    Later passes reuse that work, and yield the same batches. `report` is the account of the
    latest pass, and `progress` the share of it that is done.
    """

    def __init__(
        self,
        paths: Iterable[Path | str],
        settings: TraceSettings | None = None,
        examples_kept: int | None = EXAMPLES,
    ) -> None:
        self._settings = settings or TraceSettings()
        catalogue = self._settings.catalogue and Path(self._settings.catalogue).resolve()
        files = list_files(paths)
        self.paths = [path for path in files if path.resolve() != catalogue] or files
        self.report = Report(examples_kept)
        self.progress = 0.0
        self._rows: SortedRows | None = None
        self._catalogue: dict[str, int] = {}

    def __iter__(self) -> Iterator[Requests]:
        rows = self.load()
        viewings = Viewings(self._settings.viewing_gap)
        self.report.requests = self.report.folded = 0
        for table in gather(rows, BATCH_ROWS):
            batch = to_requests(table, viewings, self._catalogue, self.report)
            self.progress = (self.report.requests + self.report.folded) / rows.count
            if len(batch):
                yield batch

    def load(self, on_progress: OnProgress = lambda share: None) -> SortedRows:
        """Read and sort the files, unless that is done. Whatever is wrong with them shows here."""
        if self._rows is None:
            try:
                self._rows = self._sort(self._settings, on_progress)
            except LateDateOrderError as error:
                if not all(path.is_file() for path in self.paths):
                    raise  # a pipe cannot be read again
                settled = replace(self._settings, date_order=error.order)
                self._rows = self._sort(settled, on_progress)
        return self._rows

    def _sort(self, settings: TraceSettings, on_progress: OnProgress) -> SortedRows:
        report = self.report = Report(self.report.examples_kept)
        maker = RowMaker(settings)
        self._catalogue = read_catalogue(settings, report)
        rows = SortedRows(self._read(maker, on_progress))
        maker.times.check_settled()
        if not rows.count:
            names = name_of(self.paths[0]) + " and the other files" * (len(self.paths) > 1)
            raise HrsError("\n".join([f"found no requests in {names}", *report.warnings()]))
        self._note_oddities(rows)
        return rows

    def _note_oddities(self, rows: SortedRows) -> None:
        first, last = rows.span()
        if (years := (last - first) / YEAR) > LIKELY_YEARS:
            self.report.notes["span"] = (
                f"The trace spans {years:.0f} years. Look for stray times with hrs inspect, "
                "or give the unit with --time-unit."
            )
        if self._catalogue:
            videos = next(iter(rows))["video"].to_pylist()
            if self._catalogue.keys().isdisjoint(videos):
                self.report.notes["unlisted"] = (
                    "The catalogue lists none of the trace's first videos, "
                    f"such as {quoted(videos[0])}."
                )

    def _read(self, maker: RowMaker, on_progress: OnProgress) -> Iterator[pa.Table]:
        format, encoding = self._settings.format, self._settings.encoding
        total = sum(path.stat().st_size for path in self.paths if path.is_file())
        done = 0
        for path in self.paths:
            file = self.report.add_file(name_of(path))
            with open_file(path, file) as (stream, stored):
                for cells in read_cells(stream, file, maker.roles, format, encoding):
                    yield maker.make(cells)
                    on_progress(min((done + stored.position) / total, 1) if total else 0)
                done += stored.position
