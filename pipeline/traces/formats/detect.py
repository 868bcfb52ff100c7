"""Detecting a file's format, and reading its rows."""

import re
from collections.abc import Iterator

from pipeline.errors import HrsError
from pipeline.traces.cells import Cells
from pipeline.traces.columns import NotUnderstoodError, Roles
from pipeline.traces.diagnostics.report import FileReport
from pipeline.traces.files import PeekableStream
from pipeline.traces.formats import binary
from pipeline.traces.formats.layout import NO_HEADER, SAMPLE_LINES, KnownHeader, TextLayout
from pipeline.traces.lines import NO_LINES, LineSplitter, marked_encoding
from pipeline.traces.settings import Format, TraceSettings

CHUNK_BYTES = 2 << 20
SAMPLE_BYTES = 1 << 20
NOT_TEXT = re.compile(rb"[\x01-\x08\x0e-\x1a]|\xff{4}")


def read_cells(
    stream: PeekableStream, file: FileReport, roles: Roles, settings: TraceSettings
) -> Iterator[Cells]:
    """Yield all the rows of an open file."""
    file.format = binary_format(stream.head, file.name, settings.format)
    if file.format == "parquet":
        yield from binary.read_parquet(stream, file, roles)
    elif file.format == "oracle-general":
        yield from binary.read_oracle_general(stream, file)
    else:
        text = TextReader(file, roles, settings)
        while data := stream.read(CHUNK_BYTES):
            yield from text.feed(data)
        yield from text.feed(b"", final=True)


def binary_format(head: bytes, name: str, format: Format) -> str:
    """Return the name of a binary format, or nothing for text."""
    if format in ("parquet", "oracle-general"):
        return format
    if head.startswith(b"PAR1") and b"\x15" in head[:8]:
        return "parquet"
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or head[257:263] in (
        b"ustar\0",
        b"ustar ",
    ):
        raise HrsError(f"{name} is an archive or a workbook: unpack it, or save it as CSV")
    if marked_encoding(head) or b"\0" not in head:
        return ""
    if format == "auto" and "oraclegeneral" in name.lower():
        return "oracle-general"
    if len(NOT_TEXT.findall(head)) * 50 <= len(head):
        return ""
    raise HrsError(f"{name} is not text; for a libCacheSim trace, pass --format oracle-general")


class TextReader:
    """Takes a text file's bytes in pieces, and detects its format from the first lines.

    `inherited` is the header of the file that this one continues, in case it has none.
    """

    def __init__(
        self,
        file: FileReport,
        roles: Roles,
        settings: TraceSettings,
        inherited: KnownHeader = NO_HEADER,
    ) -> None:
        self._file, self._roles, self._settings = file, roles, settings
        self._splitter = LineSplitter(file, settings.encoding)
        self._start = NO_LINES
        self._layout: TextLayout | None = None
        self._inherited = inherited
        self.format_error: str | None = None  # why the lines so far cannot be read

    @property
    def header(self) -> KnownHeader:
        return self._layout.header if self._layout else self._inherited

    def feed(self, data: bytes, final: bool = False) -> Iterator[Cells]:
        block = self._splitter.feed(data, final)
        if self._layout is None:
            block = self._start = self._start + block
            if not block.data.strip():
                self._start = NO_LINES
                return
            try:
                self._layout = TextLayout(
                    block, self._file, self._roles, self._settings, self.header
                )
            except NotUnderstoodError as error:
                if final or block.count >= SAMPLE_LINES or len(block.data) > SAMPLE_BYTES:
                    raise
                self.format_error = str(error)
                return
            block, self._start, self.format_error = block.after(self._layout.top), NO_LINES, None
        *earlier, last = block.without_blank_runs()
        for piece in earlier:
            yield from self._layout.parse(piece, final=False)
        yield from self._layout.parse(last, final)
