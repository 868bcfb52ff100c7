"""From the cells of any format to rows of one shape, less the bad ones."""

import re

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from operators.records import DEFAULT_EDGE
from pipeline.errors import HrsError
from pipeline.traces.access_log import AccessLog
from pipeline.traces.cells import DAMAGE, Cells, to_numpy
from pipeline.traces.columns import Roles
from pipeline.traces.report import quoted
from pipeline.traces.settings import TraceSettings
from pipeline.traces.values.numbers import UNKNOWN_SIZE, UNREADABLE, read_sizes
from pipeline.traces.values.times import Times

# `viewer` is a digest that stands for a client, and `download` one for a file that was fetched
# whole. Each is 0 where there is none.
ROWS = pa.schema(
    {
        "time": pa.float64(),
        "video": pa.string(),
        "edge": pa.string(),
        "size": pa.int64(),
        "negative": pa.bool_(),
        "viewer": pa.int64(),
        "download": pa.int64(),
    }
)
EDGE_FOLDER = re.compile(r"(?:^|[/\\])edge=([^/\\]+)[/\\]")


class RowMaker:
    """Makes the rows of one trace. Building it checks the settings."""

    def __init__(self, settings: TraceSettings) -> None:
        self._settings = settings
        self.roles = Roles(settings.columns, has_pattern=bool(settings.video_pattern))
        self.times = Times(settings)
        self._log = AccessLog(settings)
        try:
            "a".encode(settings.encoding or "utf-8")
        except (LookupError, ValueError):
            raise HrsError(
                f"--encoding: {settings.encoding!r} is not a code page such as cp1252 or gbk"
            ) from None
        if settings.edge and not settings.edge.isprintable():
            raise HrsError(f"--edge: {settings.edge!r} is not printable text")

    def make(self, cells: Cells) -> pa.Table:
        if len(cells):
            times = self.times.read(cells)
            cells = cells.having(seconds=times)
            cells = cells.without(np.isnan(times), "the time is missing or unreadable", "time")
        if not len(cells):
            return ROWS.empty_table()
        self._note_guesses(cells)
        cells = self._log.read(cells)
        # An id from a URL is left exactly as the origin knows it.
        video = cells.columns["video"] if "url" in cells.columns else cells.ids("video")
        cells = with_sound_ids(cells.having(video=video), "video")
        cells = with_sound_ids(cells.having(edge=self._edges(cells)), "edge")

        sizes = read_sizes(cells)
        if (unreadable := sizes == UNREADABLE).any():
            reason = "the size is not a number of bytes, so it counts as unknown"
            cells.file.doubt(reason, *cells.examples(unreadable, "size"))
        columns, none = cells.columns, np.zeros(len(cells), np.int64)
        negative = none.astype(np.bool_)
        if "kind" in columns:
            negative = pc.equal(pc.ascii_lower(cells.text("kind")), "negative")
        return pa.table(
            [
                columns["seconds"],
                columns["video"],
                columns["edge"],
                np.maximum(sizes, UNKNOWN_SIZE),
                negative,
                columns.get("viewer", none),
                columns.get("download", none),
            ],
            schema=ROWS,
        )

    def _edges(self, cells: Cells) -> pa.Array:
        folders = EDGE_FOLDER.findall(cells.file.name)
        named = folders[-1] if folders else self._settings.edge
        edges = cells.ids("edge")
        empty = to_numpy(pc.binary_length(edges)) == 0
        if not empty.any():
            return edges
        # In JSON, as on Kafka, leaving the edge out is the way to mean the default one.
        if not named and "edge" in cells.columns and cells.file.format != "jsonl":
            reason = f"the edge is empty, so it counts as {DEFAULT_EDGE!r}; name it with --edge"
            cells.file.doubt(reason, *cells.examples(empty, None))
        return pc.if_else(empty, named or DEFAULT_EDGE, edges)

    def _note_guesses(self, cells: Cells) -> None:
        file, notes = cells.file, cells.file.report.notes
        if file.format == "tencent" and "tencent" not in notes:
            first = cells.where(cells.lines == cells.lines[0])
            read = [
                f"{role} {quoted(first.text(role)[0].as_py())} from {name}"
                for role, name in file.columns.items()
                if role != "date"
            ]
            notes["tencent"] = (
                "The Tencent preset follows the data set's description, and was never tried on its "
                f"files. {file.place(first.lines[0])} gave {', '.join(read)}. "
                "If that is wrong, use --columns."
            )
        if self._settings.video_pattern and "url" not in cells.columns:
            notes.setdefault(
                "no urls",
                f"{file.name} has no URLs for --video-pattern; name them with --columns url=NAME.",
            )


def with_sound_ids(cells: Cells, role: str) -> Cells:
    """Drop the rows whose id is missing, damaged, or the work of a stray quote."""
    empty = to_numpy(pc.binary_length(cells.columns[role])) == 0
    cells = cells.without(empty, f"the {role} is missing")
    for mark, flaw in ((DAMAGE, "is not valid text"), ("\n", "holds a line break")):
        ids = cells.columns[role]
        # One search of all the ids' bytes is far quicker than one for each id.
        if len(ids) and mark.encode() in ids.buffers()[2].to_pybytes():
            cells = cells.without(
                to_numpy(pc.match_substring(ids, mark)), f"the {role} {flaw}", role
            )
    return cells
