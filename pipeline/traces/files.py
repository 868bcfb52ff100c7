"""Finding a trace's files, and opening them whatever their compression."""

import bz2
import io
import lzma
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from pipeline.common.text import printable
from pipeline.errors import HrsError
from pipeline.traces.diagnostics.report import FileReport

STANDARD_INPUT = Path("-")
HEAD_BYTES = 4096
COMPRESSIONS = {
    "gzip": rb"\x1f\x8b\x08",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # a frame, or a skippable one
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
}


def name_of(path: Path) -> str:
    return "standard input" if path == STANDARD_INPUT else printable(str(path))


def list_files(paths: Iterable[Path | str]) -> list[Path]:
    """Replace each folder by the files under it. A file that is named twice counts once."""
    files: dict[Path, Path] = {}
    for path in map(Path, paths):
        if path != STANDARD_INPUT and not path.exists():
            raise HrsError(f"cannot read {name_of(path)}: there is no such file or folder")
        found = _files_under(path) if path.is_dir() else [path]
        if not found:
            raise HrsError(f"the folder {name_of(path)} holds no files")
        for file in found:
            files.setdefault(file.resolve(), file)
    return list(files.values())


def _files_under(folder: Path) -> list[Path]:
    """List files, except hidden ones and markers such as Spark's _SUCCESS."""
    return [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(p[0] in "._" for p in path.relative_to(folder).parts)
    ]


def compression_of(head: bytes) -> str:
    return next((name for name, magic in COMPRESSIONS.items() if re.match(magic, head)), "")


class PeekableStream(io.RawIOBase):
    """Bytes that can be looked at before they are read, even from a pipe."""

    def __init__(self, source: IO[bytes]) -> None:
        self.source = source
        self.head = self._unread = source.read(HEAD_BYTES)
        self.position = 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if self._unread:
            size = len(self._unread) if size < 0 else size
            data, self._unread = self._unread[:size], self._unread[size:]
            data += self.source.read(size - len(data))
        else:
            data = self.source.read(size)
        self.position += len(data)
        return data


@contextmanager
def open_file(path: Path, file: FileReport) -> Iterator[tuple[PeekableStream, PeekableStream]]:
    """Yield a file's content, and its stored bytes, whose position shows the progress."""
    try:
        with ExitStack() as stack:
            piped = path == STANDARD_INPUT
            stored = PeekableStream(
                sys.stdin.buffer if piped else stack.enter_context(path.open("rb"))
            )
            file.compression = compression_of(stored.head)
            if file.compression:
                yield PeekableStream(stack.enter_context(_unpack(stored, file.compression))), stored
            else:
                yield stored, stored
    except (OSError, EOFError, lzma.LZMAError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise HrsError(f"cannot read {file.name}: {printable(cause)}") from None


def _unpack(stored: Any, compression: str) -> Any:
    if compression == "bzip2":
        return bz2.open(stored)
    if compression == "xz":
        return lzma.open(stored)
    return pa.CompressedInputStream(pa.PythonFile(stored, "r"), compression)
