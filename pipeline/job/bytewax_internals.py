"""All that relies on more than Bytewax documents. A successor to Bytewax must replace this file.

Each assumption has a test in tests/pipeline/job/test_bytewax_internals.py:

1. Recovery state is an SQLite database with the tables `snaps`, `exs` and `fronts`.
2. Bytewax opens that database once, so it can be unlinked while the flow runs.
3. A source is polled in an epoch only after every step has ended the epoch before.
4. A key goes to the process that its SipHash-1-3 picks.
5. A sink's partitions are numbered in the order of their names, and stored ones must be offered.
6. The connections between processes are TCP sockets of this process, with no timeout.
7. A failure in Rust is a panic that only its text tells from others.
8. `bytewax.run._parse_args` gives the launcher's flags.
9. A source is asked for its snapshot once in each epoch, at its end.
10. A snapshot is stored as a pickle, None too, under the flow's id and the step's.
11. An item for another process is pickled twice, the first time only to learn its size.
12. Given addresses, the flow runs in a thread of its own, and the main one only polls for signals.
"""

import _imp
import _thread
import contextlib
import errno
import importlib.metadata
import itertools
import math
import os
import pickle
import shutil
import signal
import socket
import sqlite3
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import bytewax.run
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition
from bytewax.recovery import RecoveryConfig, init_db_dir

from pipeline.common.addresses import split_address
from pipeline.errors import HrsError

VERSION = "0.21.1"

DATABASE = "part-0.sqlite3"
FIRST_EPOCH = 2  # of every run: what it resumes from is filed under epoch 1
SPARE_BYTES = 512 << 10
LATEST_SNAPSHOTS = """
SELECT step_id, state_key, ser_change, max(snap_epoch) FROM snaps WHERE snap_epoch < ?
GROUP BY step_id, state_key
"""
# The lowest epoch that a worker of the last execution had not finished.
RESUME_EPOCH = """
SELECT CASE WHEN count(worker_index) < worker_count THEN resume_epoch ELSE min(worker_frontier) END
FROM exs LEFT JOIN fronts USING (ex_num) WHERE ex_num = (SELECT max(ex_num) FROM exs)
"""

SILENCE_SECONDS = 30
TCP_OPTIONS = {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 5, "TCP_USER_TIMEOUT": 1000 * SILENCE_SECONDS}
SLEEP_SIGNAL, SLEEP_SECONDS = signal.SIGURG, 0.05  # a signal that is ignored by default

Snapshots = dict[str, dict[str, bytes]]  # pickles, by step and key
Rescale = Callable[[dict[str, Any]], dict[str, Any]]  # of one step's snapshots, by key
NO_SNAPSHOT = pickle.dumps(None)


def check_version() -> None:
    """Refuse another version, which could misplace key groups or write wrong checkpoints."""
    if (found := importlib.metadata.version("bytewax")) != VERSION:
        raise HrsError(f"hrs needs Bytewax {VERSION}, not {found}: pip install bytewax=={VERSION}")


class EpochCounter:
    """Follows Bytewax's epochs from within a source, which is never told them."""

    def __init__(self) -> None:
        self.number, self._entered = FIRST_EPOCH, False

    @property
    def is_first(self) -> bool:
        return self.number == FIRST_EPOCH

    def enter(self) -> bool:
        """Call whenever Bytewax calls the source. Returns True at the first call of an epoch."""
        is_new, self._entered = not self._entered, True
        return is_new

    def end(self) -> None:
        """Call when Bytewax asks the source for its snapshot."""
        self.number, self._entered = self.number + 1, False


class RecoveryDatabase:
    """A temporary database, through which snapshots travel between the steps and process 0.

    It has no checksums and may hold half a checkpoint, so each run fills a new one.
    """

    def __init__(self, folder: Path, snapshots: Snapshots) -> None:
        self.folder = folder
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        check_free_space(folder, size_of(snapshots))
        init_db_dir(folder, 1)
        with contextlib.closing(sqlite3.connect(folder / DATABASE)) as database:
            # Or the file would stay as large as the largest snapshots that it ever held.
            database.executescript("PRAGMA auto_vacuum = FULL; VACUUM")
            database.executemany(
                "INSERT INTO snaps (step_id, state_key, snap_epoch, ser_change) "
                "VALUES (?, ?, 1, ?)",
                [(step, *item) for step, keys in snapshots.items() for item in keys.items()],
            )
            database.execute(
                "INSERT INTO exs (ex_num, worker_count, resume_epoch) VALUES (0, 1, ?)",
                [FIRST_EPOCH],
            )
            database.commit()
        self._files: dict[str, BinaryIO] = {}

    def unlink(self) -> None:
        """Call once Bytewax has opened the files, so that no kill leaves them behind."""
        names = DATABASE, f"{DATABASE}-wal"
        self._files = {name: (self.folder / name).open("rb") for name in names}
        shutil.rmtree(self.folder, ignore_errors=True)

    def read(self, epoch: EpochCounter | None = None) -> Snapshots:
        """Return each key's last snapshot from before the current epoch, or its very last.

        Call it in Bytewax's thread, or after the flow's end, so that nothing is being written. It
        reads a copy: Bytewax has its own SQLite, and two in one process miss each other's locks.
        """
        self.folder.mkdir(exist_ok=True)
        try:
            for name, file in self._files.items():
                file.seek(0)
                with (self.folder / name).open("wb") as copy:
                    shutil.copyfileobj(file, copy)
            address = f"{(self.folder / DATABASE).absolute().as_uri()}?mode=ro"
            with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
                return read_snapshots(database, epoch.number if epoch else math.inf)
        finally:
            shutil.rmtree(self.folder, ignore_errors=True)


def read_snapshots(database: sqlite3.Connection, before: float | None = None) -> Snapshots:
    """Return each key's last snapshot from before an epoch; by default, Bytewax's own choice."""
    epoch = before or database.execute(RESUME_EPOCH).fetchone()[0]
    snapshots: Snapshots = {}
    for step, key, snapshot, _ in database.execute(LATEST_SNAPSHOTS, [epoch]):
        if snapshot not in (None, NO_SNAPSHOT):
            snapshots.setdefault(step, {})[key] = snapshot
    return snapshots


def stored_step_id(flow_id: str, step_id: str) -> str:
    """Return the name under which a step's snapshots are stored."""
    return f"{flow_id}.{step_id}"


def loaded(stored: dict[str, bytes]) -> Iterator[tuple[str, Any]]:
    """Yield each key of a step, and what its `snapshot` returned."""
    return ((key, pickle.loads(value)) for key, value in stored.items())


def rescaled(rescale: Rescale, stored: dict[str, bytes]) -> dict[str, bytes]:
    """Apply a function of loaded snapshots to stored ones."""
    return {key: pickle.dumps(value) for key, value in rescale(dict(loaded(stored))).items()}


def recovery_without_database() -> RecoveryConfig:
    """A process sends snapshots only if it has a recovery folder, which need hold no database."""
    return RecoveryConfig(Path(__file__).parent)


def size_of(value: Any) -> int:
    """Return about how many bytes snapshots take."""
    if isinstance(value, dict):
        return sum(map(size_of, value.values()))
    return len(value) if isinstance(value, bytes) else getattr(value, "nbytes", 0)


def check_free_space(folder: Path, size: int) -> None:
    """Raise OSError before Bytewax can panic on a full disk. SQLite writes everything twice."""
    if shutil.disk_usage(folder).free < SPARE_BYTES + 2 * size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def process_of(key: str, processes: int) -> int:
    """Return the process to which Bytewax sends a key."""
    # Rust ends a string with 0xff, and hashes by SipHash-1-3, as Python does its source files.
    return int.from_bytes(_imp.source_hash(0, key.encode() + b"\xff"), "little") % processes


def placed_key(group: int, process: int, processes: int) -> str:
    """Return a key for a key group, such as "3.2", that Bytewax sends to the given process.

    Left to the hash, six of the groups "0" to "7" would be on the second of two processes.
    """
    keys = (f"{group}.{attempt}" for attempt in itertools.count())
    return next(key for key in keys if process_of(key, processes) == process)


def group_of(key: str) -> int:
    return int(key.partition(".")[0])


class Pickled:
    """Wraps an item for another process, so that it is pickled only once. It arrives unwrapped."""

    def __init__(self, item: Any) -> None:
        self._data = pickle.dumps(item)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._data,)


def own_partitions(process: int, processes: int, stored: int) -> list[str]:
    """Return the partitions that a process offers, so that partition number `process` is its own.

    Together, the processes also offer all of "0" to `stored` - 1, which stored state may name.
    """
    return sorted(map(str, range(max(stored, processes))))[process::processes]


@dataclass(frozen=True)
class ProcessSink(FixedPartitionedSink[Any, None], StatefulSinkPartition[Any, None]):
    """The end of a control stream: gives the value of (str(N), value) to process N's `receive`."""

    process: int
    receive: Callable[[Any], object]
    on_connected: Callable[[], object] = lambda: None  # called once all processes are connected

    def list_parts(self) -> list[str]:
        return [f"{self.process:06}"]

    def part_fn(self, item_key: str) -> int:
        return int(item_key)

    def build_part(self, step_id: str, for_part: str, resume_state: None) -> "ProcessSink":
        self.on_connected()
        return self

    def write_batch(self, values: list[Any]) -> None:
        for value in values:
            self.receive(value)

    def snapshot(self) -> None:
        """Control messages are sent again after a restart."""


class ClusterTuning:
    """Create this in the main thread, and have the flow call it once its processes are connected.

    - Connections get a timeout. Bytewax would wait for ever for a host that has lost power.
    - The main thread sleeps in a signal handler, where other handlers still run. It would otherwise
      take the GIL every millisecond to poll for signals, which costs a busy process 5% of its CPU.
    """

    def __init__(self, addresses: tuple[str, ...]) -> None:
        self._ports = {split_address(address, "--addresses")[1] for address in addresses}
        self._flow_thread: Path | None = None
        if addresses:
            signal.signal(SLEEP_SIGNAL, self._sleep)

    def __call__(self) -> None:
        if self._ports:
            _set_timeouts(self._ports)
            self._flow_thread = Path(f"/proc/self/task/{threading.get_native_id()}")
            _thread.interrupt_main(SLEEP_SIGNAL)

    def _sleep(self, *_: object) -> None:
        while self._flow_thread and self._flow_thread.exists():
            time.sleep(SLEEP_SECONDS)


def _set_timeouts(ports: set[int]) -> None:
    for path in Path("/dev/fd").iterdir():
        with contextlib.suppress(OSError):  # closed meanwhile, or not connected
            if path.is_socket():
                with socket.socket(fileno=os.dup(int(path.name))) as connection:
                    _set_timeout(connection, ports)


def _set_timeout(connection: socket.socket, ports: set[int]) -> None:
    if connection.family not in (socket.AF_INET, socket.AF_INET6):
        return
    if ports & {connection.getsockname()[1], connection.getpeername()[1]}:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
        for name in TCP_OPTIONS.keys() & vars(socket).keys():
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), TCP_OPTIONS[name])


def is_database_failure(error: BaseException) -> bool:
    return "SqliteFailure" in str(error)


def is_lost_peer(error: BaseException) -> bool:
    return "thread panic" in str(error)


def launcher_cluster() -> tuple[tuple[str, ...], int] | None:
    """Under `python -m bytewax.run`, return the addresses and this process's place among them."""
    if getattr(sys.modules["__main__"].__spec__, "name", None) != "bytewax.run":
        return None
    flags = bytewax.run._parse_args()
    return tuple(flags.addresses.split(";")) if flags.addresses else (), flags.process_id or 0
