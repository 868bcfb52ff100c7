"""Convert the cells of any format to rows with one schema, and drop the bad ones."""

import re
import secrets
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from operators.model.arrays import Ints
from operators.records import DEFAULT_EDGE, UNSTATED
from pipeline.errors import HrsError
from pipeline.messages.requests import (
    IMPOSSIBLE_BYTES,
    MAX_EDGE_LENGTH,
    MAX_PART_BYTES,
    MAX_VIDEO_LENGTH,
    key_of,
)
from pipeline.traces.access_logs.access_log import AccessLog
from pipeline.traces.access_logs.clients import ClientHasher
from pipeline.traces.access_logs.position_finder import PositionFinder
from pipeline.traces.access_logs.sample import SAMPLE_ROWS
from pipeline.traces.arrow_text import contains, keys_of, lengths_of
from pipeline.traces.cells import DAMAGE, Cells, map_distinct, to_numpy
from pipeline.traces.columns import Roles
from pipeline.traces.diagnostics.notes import is_place, note_guesses
from pipeline.traces.diagnostics.report import FileReport
from pipeline.traces.numbers import (
    LARGEST_SIZE,
    OUT_OF_RANGE,
    UNKNOWN_SIZE,
    read_seconds,
    read_sizes,
)
from pipeline.traces.settings import TraceSettings
from pipeline.traces.times.column import Times
from pipeline.traces.times.moments import read_moment
from pipeline.urls.patterns import SlowPatternError

# The columns of `Requests`, and then what the log itself says of each response.
ROWS = pa.schema(
    {
        "time": pa.float64(),
        "video": pa.string(),
        "edge": pa.string(),
        "size": pa.int64(),
        "negative": pa.bool_(),
        "part": pa.int64(),
        "client": pa.int64(),
        "whole_file": pa.bool_(),
        "rendition": pa.string(),
        "position": pa.int64(),
        "cache_status": pa.int8(),
        "sent": pa.int64(),  # -1 in the further rows of a response that makes several
        "line": pa.int64(),
    }
)
EDGE_FOLDER = re.compile(r"(?:^|[/\\])edge=([^/\\]+)[/\\]")
FASTLY_SERVER = re.compile(r"^cache-[a-z0-9-]+-([A-Z]{3,4})$")  # a POP's servers share one cache
LONGEST = {"video": MAX_VIDEO_LENGTH, "edge": MAX_EDGE_LENGTH}
LATE = "not before --until"
ANY_PART = 1  # for a row that is folded although it names no part


class RowMaker:
    """Converts the cells of one trace to rows. The constructor raises if a setting is wrong.

    Clients' digests are keyed with --client-key, else `secret`, else a random key.
    With `learns`, earlier times settle how later ones are read. For `live`, see `AccessLog`.
    """

    def __init__(
        self,
        settings: TraceSettings,
        secret: str = "",
        learns: bool = True,
        live: bool = False,
        roles: type[Roles] = Roles,
    ) -> None:
        self._settings, self._live = settings, live
        has_pattern = bool(settings.video_pattern)
        self.roles = roles(settings.columns, has_pattern, settings.parts)
        self._schema = pa.schema([*ROWS, *((name, pa.float64()) for name in roles.measures)])
        self.times = Times(settings, learns)
        self.start, self.end = (
            read_moment(text, settings.timezone, flag) if text else unbounded
            for text, flag, unbounded in (
                (settings.from_, "--from", -np.inf),
                (settings.until, "--until", np.inf),
            )
        )
        self._log = AccessLog(settings, live)
        self._positions = PositionFinder(settings)
        self._clients = ClientHasher(settings.client_key or secret or secrets.token_hex())
        try:
            "a".encode(settings.encoding or "utf-8")
        except (LookupError, ValueError):
            raise HrsError(
                f"--encoding: {settings.encoding!r} is not a code page such as cp1252 or gbk"
            ) from None
        if settings.edge and not settings.edge.isprintable():
            raise HrsError(f"--edge: {settings.edge!r} is not printable text")
        if self.start >= self.end:
            raise HrsError("--from must be before --until")

    def make(self, cells: Cells) -> pa.Table:
        cells = self._timed(cells)
        try:
            return self._rows(cells)
        except SlowPatternError as error:
            if not self._live:
                raise
            cells.file.report.notes["slow pattern"] = str(error)
        # No viewer's URL may end a live job, so halve the batch until that row is alone.
        if len(cells) == 1:
            cells.file.skip("a pattern takes too long on the URL", cells.lines.tolist())
            return self._schema.empty_table()
        return pa.concat_tables(
            map(self.make, (cells[: len(cells) // 2], cells[len(cells) // 2 :]))
        )

    def make_all(self, batches: Iterable[Cells]) -> Iterator[tuple[pa.Table, FileReport]]:
        """Make a whole trace's rows, holding the first back until they show how URLs are read."""
        timed, first, count = map(self._timed, batches), [], 0
        for cells in timed:
            first += [cells] * bool(len(cells))
            if (count := count + len(cells)) >= SAMPLE_ROWS:
                break
        self._log.learn(first)
        self._positions.learn(first)
        for cells in chain(first, timed):
            yield self._rows(cells), cells.file
        self.finish()

    def finish(self) -> None:
        """Call this after a trace's last rows, to report what only the whole of it shows."""
        self._log.finish()

    def _rows(self, cells: Cells) -> pa.Table:
        if cells.has("kind"):
            is_pin = to_numpy(pc.equal(cells.text("kind"), "pin"))
            cells.file.ignore("a pin, which only the running job obeys", int(is_pin.sum()))
            cells = cells.where(~is_pin)
        if len(cells):
            note_guesses(cells, self._settings)
            cells = self._log.read(cells)
        if not len(cells):
            return self._schema.empty_table()
        # An id from a URL is left exactly as the origin knows it.
        video = cells.columns["video"] if cells.has("url") else cells.ids("video")
        cells = with_valid_ids(cells.having(video=video), "video")
        cells = with_valid_ids(cells.having(edge=self._edges(cells)), "edge")
        cells = self._with_sizes(cells)
        negative = np.zeros(len(cells), np.bool_)
        if cells.has("kind"):
            negative = pc.equal(pc.ascii_lower(cells.text("kind")), "negative")
        whole_file = cells.numbers("download", False)
        if cells.has("whole_file"):
            whole_file = pc.is_in(pc.ascii_lower(cells.text("whole_file")), pa.array(["true", "1"]))
        clients = self._clients.digests(cells) if cells.has("client") else cells.numbers("client")
        columns = [
            *(cells.columns[name] for name in ("seconds", "video", "edge", "stored")),
            negative,
            self._parts(cells),
            clients,
            whole_file,
            *self._positions.find(cells, self._log.settings.position_pattern),
            cells.numbers("cached", np.int8(UNSTATED)),
            cells.numbers("sent") if cells.has("cached") else np.zeros(len(cells), np.int64),
            cells.lines,
            *(read_seconds(cells, role) for role in self.roles.measures),
        ]
        return pa.table(columns, schema=self._schema)

    def _timed(self, cells: Cells) -> Cells:
        if not len(cells):
            return cells
        times = self.times.read(cells)
        cells = cells.having(seconds=times)
        cells = cells.without(np.isnan(times), "the time is missing or unreadable", "time")
        times = cells.numbers("seconds")
        early, late = times < self.start, times >= self.end
        cells.file.ignore("before --from", int(np.count_nonzero(early)))
        cells.file.ignore(LATE, int(np.count_nonzero(late)))
        return cells.where(~(early | late))

    def _with_sizes(self, cells: Cells) -> Cells:
        """Set `stored`, unless the log has. A part of an impossible size is rejected."""
        parts = self._settings.parts
        role = "bytes" if parts and cells.has("bytes") else "size"
        stated = read_sizes(cells, role, MAX_PART_BYTES if parts else LARGEST_SIZE)
        impossible = (stated == OUT_OF_RANGE) & parts
        if cells.has("stored") and (role == "bytes" or not cells.has("size")):
            impossible |= cells.numbers("stored") > MAX_PART_BYTES
        else:
            if (unreadable := (stated < 0) & ~impossible).any():
                reason = "the size is not a number of bytes, so it counts as unknown"
                cells.file.doubt(reason, *cells.examples(unreadable, role))
            cells = cells.having(stored=np.maximum(stated, UNKNOWN_SIZE))
        cells.file.report.rejected += int(np.count_nonzero(impossible))
        return cells.without(impossible, IMPOSSIBLE_BYTES, role)

    def _parts(self, cells: Cells) -> Ints:
        if cells.has("part"):
            names = cells.ids("part")
            if contains(names, "#").any():
                return to_numpy(map_distinct(names, key_of, pa.uint64())).view(np.int64)
            return np.where(lengths_of(names) > 0, keys_of(names), 0)
        return cells.numbers("piece", ANY_PART * (self._settings.parts or cells.has("client")))

    def _edges(self, cells: Cells) -> pa.Array:
        folders = EDGE_FOLDER.findall(cells.file.name)
        named = folders[-1] if folders else self._settings.edge
        role = {None: "edge", "host": "sender", "key": "key"}[self._settings.edge_from]
        if not cells.has(role):
            return pa.repeat(named or DEFAULT_EDGE, len(cells))
        edges = cells.ids(role)
        if role == "edge" and cells.has("url") and not is_place(cells.file.columns.get(role, "")):
            edges = _serving_caches(edges, merge_servers=role not in self.roles.chosen)
        empty = lengths_of(edges) == 0
        if not empty.any():
            return edges
        cells.file.report.unnamed += int(np.count_nonzero(empty))
        # In JSON, as on Kafka, leaving the edge out is the way to mean the default one.
        if not named and (role != "edge" or cells.file.format != "jsonl"):
            reason = f"the edge is empty, so it counts as {DEFAULT_EDGE!r}; name it with --edge"
            cells.file.doubt(reason, *cells.examples(empty, None))
        return pc.if_else(empty, named or DEFAULT_EDGE, edges)


def _serving_caches(edges: pa.Array, merge_servers: bool) -> pa.Array:
    """Take the last of a list of caches, which served the viewer, and a Fastly server's POP."""
    if not contains(edges, ",").any() and not (merge_servers and contains(edges, "cache-").any()):
        return edges

    def serving(text: str) -> str:
        last = text.rpartition(",")[2].strip()
        return FASTLY_SERVER.sub(r"\1", last) if merge_servers else last

    return map_distinct(edges, serving, pa.string())


def with_lines(rows: pa.Table, lines: Ints) -> pa.Table:
    return rows.set_column(ROWS.get_field_index("line"), "line", pa.array(lines, pa.int64()))


def with_valid_ids(cells: Cells, role: str) -> Cells:
    """Drop the rows whose id is missing, too long, not valid text, or has a line break."""
    lengths = lengths_of(cells.columns[role])
    cells = cells.without(lengths == 0, f"the {role} is missing")
    if lengths.max(initial=0) > LONGEST[role]:
        long = to_numpy(pc.utf8_length(cells.columns[role])) > LONGEST[role]
        cells.file.report.rejected += int(np.count_nonzero(long))
        cells = cells.without(long, f"the {role} has over {LONGEST[role]:,} characters", role)
    for mark, flaw in ((DAMAGE, "is not valid text"), ("\n", "holds a line break")):
        cells = cells.without(contains(cells.columns[role], mark), f"the {role} {flaw}", role)
    return cells
