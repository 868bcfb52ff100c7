"""The sizes of videos, from a table of their own."""

import logging
from pathlib import Path
from stat import S_ISREG

from pipeline.errors import HrsError
from pipeline.traces.columns import CatalogueRoles
from pipeline.traces.diagnostics.report import FileReport, TraceReport
from pipeline.traces.files import name_of, open_file
from pipeline.traces.formats.detect import read_cells
from pipeline.traces.numbers import read_sizes
from pipeline.traces.rows import with_valid_ids
from pipeline.traces.settings import TraceSettings

logger = logging.getLogger(__name__)


class Catalogue:
    """A catalogue that is read again when its file changes."""

    def __init__(self, settings: TraceSettings, report: TraceReport) -> None:
        self._settings, self._report = settings, report
        self._version = self._version_on_disk()
        self._sizes = read_catalogue(settings, report)

    def sizes(self) -> dict[str, int]:
        """Return the current sizes. Known sizes are kept if the file is read half written."""
        if (version := self._version_on_disk()) != self._version:
            self._version = version
            try:
                self._sizes |= read_catalogue(self._settings, self._report)
            except HrsError as error:
                logger.warning("Keeping the sizes known so far: %s", error)
        return self._sizes

    def _version_on_disk(self) -> tuple[int, int] | None:
        try:
            status = Path(self._settings.catalogue).stat() if self._settings.catalogue else None
        except OSError:
            return None
        # A pipe can be read only once.
        return (status.st_mtime_ns, status.st_size) if status and S_ISREG(status.st_mode) else None


def read_catalogue(settings: TraceSettings, report: TraceReport) -> dict[str, int]:
    """Return each video's size in bytes. Of two sizes for one video, the later counts."""
    if not settings.catalogue or settings.parts:
        return {}
    path = Path(settings.catalogue)
    own = TraceReport(report.examples_kept)  # its rows are no rows of the trace
    file = FileReport(own, name_of(path))
    roles = CatalogueRoles(settings.catalogue_columns)
    sizes: dict[str, int] = {}
    with open_file(path, file) as (stream, _):
        for cells in read_cells(stream, file, roles, TraceSettings(encoding=settings.encoding)):
            if cells.columns.keys() != {"video", "size"}:
                raise HrsError(f"the catalogue {file.name} is not a table of videos and sizes")
            cells = with_valid_ids(cells.having(video=cells.ids("video")), "video")
            cells = cells.having(bytes=(found := read_sizes(cells)))
            cells = cells.without(found <= 0, "the size is not a number of bytes", "size")
            videos, amounts = (cells.columns[role].to_pylist() for role in ("video", "bytes"))
            for line, video, size in zip(cells.lines, videos, amounts, strict=True):
                if sizes.get(video, size) != size:
                    file.doubt("it replaces an earlier size of the video", [line], [video])
                sizes[video] = size
    if not sizes:
        raise HrsError("\n".join([f"the catalogue {file.name} gives no size", *own.warnings()]))
    report.notes |= {
        f"catalogue {n}": f"Catalogue: {line}" for n, line in enumerate(own.warnings())
    }
    return sizes
