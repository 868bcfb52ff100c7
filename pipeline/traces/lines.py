"""Bytes in any encoding, as numbered blocks of whole UTF-8 lines."""

import codecs
import re
from dataclasses import dataclass

import numpy as np

from operators.model.arrays import Flags
from pipeline.errors import HrsError
from pipeline.traces.cells import DAMAGE
from pipeline.traces.diagnostics.report import FileReport, shown_line

LONGEST_LINE = 4 << 20
SHORT_LINE, LONG_BLANK = 12, 2000  # bytes
BLANK_RUN = re.compile(rb"(?<![^\n])(?<!\n\n)(\s{%d,}\n)" % LONG_BLANK)
MARK_BYTES = 8  # enough to tell UTF-16
MARKS = {  # UTF-32's marks begin like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Python's stand-ins for bytes that are not UTF-8, and what Windows-1252 means by those bytes.
WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


@dataclass(frozen=True)
class Block:
    """Whole lines, each ending in a line feed."""

    data: bytes
    first: int  # the number of its first line
    count: int

    def lines(self) -> list[str]:
        return self.data.decode().split("\n")[:-1]

    def head(self, lines: int) -> "Block":
        end = 0
        for _ in range(count := min(lines, self.count)):
            end = self.data.index(b"\n", end) + 1
        return Block(self.data[:end], self.first, count)

    def refuse(self, bad: Flags, reason: str, file: FileReport) -> None:
        """Report some of the lines, and show them. Blank ones are no rows."""
        if bad.any():
            lines = self.data.split(b"\n")
            rows = [row for row in np.flatnonzero(bad).tolist() if lines[row].strip()]
            shown = (shown_line(lines[row].decode()) for row in rows)
            file.skip(reason, [self.first + row for row in rows], shown)

    def without_blank_runs(self) -> list["Block"]:
        """Split the block at long runs of blank lines, so that no parser goes through them."""
        if len(self.data) > SHORT_LINE * self.count or len(self.data) < LONG_BLANK:
            return [self]
        if self.data.isspace():
            return [Block(b"", self.first + self.count, 0)]
        blocks, first = [], self.first
        for number, data in enumerate(BLANK_RUN.split(self.data)):
            count = count_lines(data)
            blocks += [Block(data, first, count)] * (number % 2 == 0)
            first += count
        return blocks

    def after(self, lines: int) -> "Block":
        return Block(self.data.split(b"\n", lines)[-1], self.first + lines, self.count - lines)

    def __add__(self, later: "Block") -> "Block":
        first = self.first if self.count else later.first
        return Block(self.data + later.data, first, self.count + later.count)


NO_LINES = Block(b"", 1, 0)


def count_lines(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def is_plain(data: bytes) -> bool:
    return data.isascii() and b"\0" not in data and b"\r" not in data


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or UTF-16's pattern of zeros, shows."""
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    if re.match(rb"([\t-~]\0){4}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[\t-~]){4}", head) else None


class LineSplitter:
    """Takes a file's bytes in pieces of any size."""

    def __init__(self, file: FileReport, encoding: str | None) -> None:
        self._file = file
        self._encoding = encoding
        self._decoder: codecs.IncrementalDecoder | None = None
        self._head = b""
        self._unfinished = ""
        self._overlong = False
        self._after_return = False
        self._next_line = 1

    def feed(self, data: bytes, final: bool = False) -> Block:
        """Return the lines that are complete by now."""
        if self._is_plain(data) and not final:
            return self._plain_lines(data)
        # Zeros pad fixed-width exports, and fill the hole that truncation leaves in a log.
        text = self._decode(data, final).replace("\0", "").replace("\ufeff", "")
        text = self._unfinished + self._unify_line_ends(text)
        if self._overlong:
            _, newline, rest = text.partition("\n")
            text, self._overlong = newline + rest, not newline
        if final and text and not text.endswith("\n"):
            text += "\n"
        end = text.rfind("\n") + 1
        encoded, self._unfinished = self._encode(text[:end]), text[end:]
        block = Block(encoded, self._next_line, count_lines(encoded))
        self._next_line += block.count
        if len(self._unfinished) > LONGEST_LINE:
            self._file.skip(f"the line is longer than {LONGEST_LINE >> 20} MiB", [self._next_line])
            self._unfinished, self._overlong = "", True
        return block

    def _is_plain(self, data: bytes) -> bool:
        """Tell whether the bytes are lines of UTF-8 as they stand, as nearly all logs' are."""
        is_settled = self._decoder and not (self._overlong or self._after_return)
        if not is_settled or self._encoding not in (None, "utf-8") or b"\n" not in data:
            return False
        return not self._decoder.getstate()[0] and self._unfinished.isascii() and is_plain(data)  # type: ignore[union-attr]

    def _plain_lines(self, data: bytes) -> Block:
        end = data.rfind(b"\n") + 1
        lines = b"".join([self._unfinished.encode(), memoryview(data)[:end]])
        block, self._unfinished = (
            Block(lines, self._next_line, count_lines(lines)),
            data[end:].decode(),
        )
        self._next_line += block.count
        return block

    def _decode(self, data: bytes, final: bool) -> str:
        if self._decoder is None:
            data = self._head = self._head + data
            surely_narrow = re.fullmatch(rb"[\t-~]{2,}", data[:MARK_BYTES])
            if len(data) < MARK_BYTES and not surely_narrow and not final:
                return ""
            self._encoding = marked_encoding(data) or self._encoding
            self._file.encoding = self._encoding or "utf-8"
            errors = "replace" if self._encoding else "surrogateescape"
            self._decoder = codecs.getincrementaldecoder(self._file.encoding)(errors)
        try:
            return self._decoder.decode(data, final)
        except UnicodeError as error:
            raise HrsError(f"{self._file.name} is not {self._encoding} text: {error}") from None

    def _unify_line_ends(self, text: str) -> str:
        if not text:
            return text
        rest = text.removeprefix("\n") if self._after_return else text
        self._after_return = text.endswith("\r")
        return rest.replace("\r\n", "\n").replace("\r", "\n") if "\r" in rest else rest

    def _encode(self, text: str) -> bytes:
        try:
            return text.encode()
        except UnicodeEncodeError as error:
            if self._encoding:
                return re.sub("[\ud800-\udfff]", DAMAGE, text).encode()
            # Whatever the true code page, this keeps ids apart, so only their spelling is in doubt.
            place = self._file.place(self._next_line + text.count("\n", 0, error.start))
            self._file.encoding = "cp1252"
            self._file.report.notes.setdefault(
                "encoding",
                f"{place} is not UTF-8, and was read as Windows-1252. "
                "If it is in another code page, name that with --encoding.",
            )
            return text.translate(WESTERN).encode()
