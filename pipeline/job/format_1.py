"""Job state of format 1: Bytewax's database with whole snapshots.

A clean stop also left a checksum. The operators convert their own snapshots.
"""

import contextlib
import hashlib
import sqlite3
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from pipeline.job.bytewax_internals import DATABASE, Snapshots, loaded, read_snapshots
from pipeline.job.checkpoint.disk import DamageError
from pipeline.traces.settings import TraceSettings

CHECKSUM = "seal"


def read(folder: Path) -> Snapshots:
    """Return the last complete checkpoint."""
    path, checksum = folder / DATABASE, folder / CHECKSUM
    if not path.is_file():
        raise DamageError(path, "it is missing")
    if checksum.exists():
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest().encode() != checksum.read_bytes():
                raise DamageError(path, "it has changed since the job stopped")
    try:
        with contextlib.closing(sqlite3.connect(path)) as database:
            if (verdict := database.execute("PRAGMA integrity_check").fetchone()[0]) != "ok":
                raise DamageError(path, " ".join(verdict.split())[:200])
            snapshots = read_snapshots(database)
    except sqlite3.Error as error:
        raise DamageError(path, str(error)) from None
    for step, keys in snapshots.items():
        try:
            dict(loaded(keys))
        except Exception:  # a broken pickle may raise anything
            raise DamageError(path, f"a snapshot of {step} does not load") from None
    return snapshots


def remove(folder: Path) -> None:
    for name in (CHECKSUM, DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm"):
        (folder / name).unlink(missing_ok=True)


def reader_state(stored: dict[str, Any]) -> dict[str, Any]:
    """Convert a reader's state, which had lists in place of dicts by partition, and ids as text."""
    buffer, source = stored["intake"], stored["feed"]
    clock = buffer["clock"] | {"partitions": dict(enumerate(buffer["clock"]["partitions"]))}
    buffered = [_buffered_rows(**columns) for columns in buffer["held"]]
    if "positions" in source:
        source = source | {"positions": dict(enumerate(source["positions"])), "header": None}
    else:
        source = source | {"refused": 0, "has_strays": True}
    return {"intake": buffer | {"clock": clock, "held": buffered}, "feed": source}


def trace_settings(settings: TraceSettings) -> TraceSettings:
    """Return settings that keep the rows with outlying dates, which format 1 counted as read."""
    return replace(settings, from_="0", until="9" * 10)


def _buffered_rows(due: Any, partition: Any, offset: Any, **columns: Any) -> dict[str, Any]:
    # Imported here, as the supervisor loads this module and has no other use for Numba.
    from operators.records import Requests
    from operators.stream.requests import KeyedRequests

    rows = KeyedRequests.of(Requests.of(**columns), due).snapshot()
    return rows | {"partition": partition.astype(np.int32), "offset": offset}
