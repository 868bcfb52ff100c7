"""Bound the disk's use: sweep the holding area, and renew the lease that lets nginx store."""

import contextlib
import logging
import os
import shutil
import stat
import threading
import time
from pathlib import Path

from pipeline.edge.backends.files.store import FileStore, playlist_in, walk
from pipeline.edge.prefetch.playlists import is_live

# nginx finds the present slot by cutting the last digit off the time in seconds.
SLOT_SECONDS = 10
SLOTS_AHEAD = 1
ABANDONED_SECONDS = 600  # far beyond the minute after which nginx gives up a silent fetch
QUIET_SECONDS = 1  # nginx makes a folder a moment before it puts a file there

log = logging.getLogger(__name__)


class Housekeeper:
    """Deletes expired misses, and renews nginx's lease while the disk has room.

    nginx stores a miss only under a lease. So however the agent ends, storing stops within
    20 seconds, and the disk cannot fill while no one sweeps.
    """

    def __init__(self, store: FileStore, hold_seconds: float, limit: int, min_free: int) -> None:
        self._store, self._folders = store, store.folders
        self._hold_seconds, self._limit, self._min_free = hold_seconds, limit, min_free
        self._problem: str | None = None

    def run(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                self.run_once(time.time())
                stop.wait(min(1, self._hold_seconds / 4))
        finally:
            self._set_lease(range(0))

    def has_room(self) -> bool:
        return shutil.disk_usage(self._folders.root).free >= self._min_free

    def run_once(self, now: float) -> None:
        """Sweep and renew. A problem suspends the lease, and is logged when it starts and ends."""
        try:
            problem = self._sweep_all(now)
            slot = int(now // SLOT_SECONDS)
            self._set_lease(range(0) if problem else range(slot, slot + SLOTS_AHEAD + 1))
        except OSError as error:
            problem = f"cannot sweep {self._folders.root}: {error.strerror}"
            if isinstance(error, PermissionError):
                problem += ". The agent must share --nginx-group with nginx, whose umask must "
                problem += "let that group write (002)"
            with contextlib.suppress(OSError):
                self._set_lease(range(0))
        if problem and problem != self._problem:
            log.warning("nginx stores no misses for now: %s", problem)
        elif self._problem and not problem:
            log.info("nginx stores misses again")
        self._problem = problem

    def _sweep_all(self, now: float) -> str | None:
        # Misses of an admitted video, such as its later segments, go on arriving here.
        for folder in self._folders.holding.iterdir():
            self._store.promote(folder.name)
        self._store.expire_aside(now - self._hold_seconds)
        held = _sweep(self._folders.holding, now, self._hold_seconds)
        _sweep(self._folders.temp, now, ABANDONED_SECONDS)
        if held > self._limit:
            return "the holding area is over --holding-limit"
        return None if self.has_room() else "the disk has less than --min-free left"

    def _set_lease(self, slots: range) -> None:
        wanted = {self._folders.lease / str(slot) for slot in slots}
        present = set(self._folders.lease.iterdir())
        for file in present - wanted:
            file.unlink()
        for file in wanted - present:
            file.touch()


def _sweep(top: Path, now: float, seconds: float) -> int:
    """Delete files older than `seconds`, live playlists and empty folders. Return bytes left."""
    kept = 0
    for found in walk(top):
        path, status, folder = found
        # Not mtime: nginx sets that to the origin's Last-Modified.
        age = now - status.st_ctime
        if stat.S_ISDIR(status.st_mode):
            if age > QUIET_SECONDS:
                with contextlib.suppress(OSError):
                    os.rmdir(path.name, dir_fd=folder)
        elif age > seconds or is_live(playlist_in(found)):
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path.name, dir_fd=folder)
        else:
            kept += status.st_size
    return kept
