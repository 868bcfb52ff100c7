"""The sources of a trace's rows: the protocol, and files."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Protocol

import pyarrow as pa

from pipeline.traces.cells import Cells
from pipeline.traces.columns import Roles
from pipeline.traces.diagnostics.report import FileReport, TraceReport
from pipeline.traces.files import list_files, name_of, open_file
from pipeline.traces.formats.detect import read_cells
from pipeline.traces.rows import RowMaker
from pipeline.traces.settings import TraceSettings

OnProgress = Callable[[float], object]
Rows = Iterator[tuple[pa.Table, FileReport]]


class RowSource(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def paths(self) -> list[Path]: ...

    @property
    def can_rewind(self) -> bool: ...

    def read(self, settings: TraceSettings, report: TraceReport, on_progress: OnProgress) -> Rows:
        """Yield tables of rows, each with the report of the file that its `line` refers to."""


class Files:
    """Files, folders and standard input (`-`). The catalogue is left out if it is among them."""

    def __init__(
        self,
        paths: Iterable[Path | str],
        settings: TraceSettings,
        secret: str = "",
        roles: type[Roles] = Roles,
    ) -> None:
        self._roles = roles
        self._secret = secret  # of clients' digests, if they must be the same in the next run
        catalogue = settings.catalogue and Path(settings.catalogue).resolve()
        files = list_files(paths)
        self.paths = [path for path in files if path.resolve() != catalogue] or files
        self.name = name_of(self.paths[0]) + " and the other files" * (len(self.paths) > 1)
        self.can_rewind = all(path.is_file() for path in self.paths)

    def read(self, settings: TraceSettings, report: TraceReport, on_progress: OnProgress) -> Rows:
        maker = RowMaker(settings, self._secret, roles=self._roles)
        yield from maker.make_all(self._cells(settings, maker, report, on_progress))
        maker.times.check_settled()

    def _cells(
        self, settings: TraceSettings, maker: RowMaker, report: TraceReport, on_progress: OnProgress
    ) -> Iterator[Cells]:
        total = sum(path.stat().st_size for path in self.paths if path.is_file())
        done = 0
        for path in self.paths:
            file = report.add_file(name_of(path))
            with open_file(path, file) as (stream, stored):
                for cells in read_cells(stream, file, maker.roles, settings):
                    yield cells
                    on_progress(min((done + stored.position) / total, 1) if total else 0)
                done += stored.position
