"""Finding where reading stopped, among the files that a log has been rotated into since."""

import glob
import gzip
import hashlib
import logging
import os
import re
import shutil
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import TypedDict

DIGESTED_BYTES = 256

logger = logging.getLogger(__name__)


class FilePosition(TypedDict):
    """A place in a file, which can be recognised whatever the file is called by then."""

    offset: int
    digest: str  # of the bytes just before it
    inode: int
    written: int  # when the file last was, in nanoseconds


def position_in(descriptor: int, offset: int, before: bytes | None = None) -> FilePosition:
    if before is None:
        before = os.pread(descriptor, min(offset, DIGESTED_BYTES), max(offset - DIGESTED_BYTES, 0))
    status, digest = os.fstat(descriptor), hashlib.sha256(before[-DIGESTED_BYTES:]).hexdigest()
    return FilePosition(
        offset=offset, digest=digest[:32], inode=status.st_ino, written=status.st_mtime_ns
    )


def rotated_from(path: Path) -> list[Path]:
    """Return the files that may be earlier generations of a log, oldest first."""
    found = []
    for other in path.parent.glob(glob.escape(path.stem) + "*"):
        with suppress(OSError):
            if other != path and other.is_file():
                found.append((other.stat().st_mtime_ns, other))
    return [other for _, other in sorted(found)]


def open_unread(path: Path, marks: list[FilePosition]) -> list[tuple[int, int]]:
    """Open the files that have unread lines, oldest first. Return each with its bytes read."""
    if not marks:
        return []
    # Another site's log, such as access_api.log, is no generation of access.log.
    name = re.compile(
        rf"{re.escape(path.stem)}([._-][\d._T-]+)?{re.escape(path.suffix)}([._-][\d._T-]+)?(\.\w+)?"
    )
    oldest, newest = (pick(mark["written"] for mark in marks) for pick in (min, max))
    files = [f for f in rotated_from(path) if f.stat().st_mtime_ns >= oldest - 10**9]
    descriptors = {file: _to_buffers(file) for file in [*files, *[path] * path.is_file()]}
    readable = {file: found for file, found in descriptors.items() if found is not None}
    offsets = {}
    for mark in marks:
        if file := _file_with(mark, readable):
            offsets[file] = mark["offset"]
        elif mark is marks[-1] and mark["offset"]:
            logger.warning(
                "The file that %s was read up to is gone, or compressed with other than gzip. "
                "Any lines that were written to it since are lost.",
                path,
            )
    chosen = []
    for file, descriptor in readable.items():
        is_later = name.fullmatch(file.name) and file.stat().st_mtime_ns > newest
        if file in offsets or file == path or is_later:
            chosen.append((descriptor, offsets.get(file, 0)))
        else:
            os.close(descriptor)
    return chosen


def _file_with(mark: FilePosition, descriptors: dict[Path, int]) -> Path | None:
    """Return the marked file itself if it still has those bytes, or else a copy that has."""
    marks = {file: position_in(found, mark["offset"]) for file, found in descriptors.items()}
    alike = [file for file, other in marks.items() if other["digest"] == mark["digest"]]
    same = [file for file in alike if marks[file]["inode"] == mark["inode"]]
    return next(iter(same or alike * bool(mark["offset"])), None)


def _to_buffers(file: Path) -> int | None:
    try:
        if file.suffix in (".zst", ".xz", ".bz2", ".lz4", ".zip"):
            return None
        if file.suffix != ".gz":
            return os.open(file, os.O_RDONLY)
        with gzip.open(file) as packed, tempfile.TemporaryFile() as unpacked:
            shutil.copyfileobj(packed, unpacked)
            unpacked.flush()
            os.utime(unpacked.fileno(), ns=(0, file.stat().st_mtime_ns))
            return os.dup(unpacked.fileno())
    except (OSError, EOFError, zlib.error) as error:
        logger.warning("Cannot read %s: %s", file, error)
        return None
