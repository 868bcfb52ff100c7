"""Lists the files in nginx's cache folder, and watches them with inotify."""

import contextlib
import errno
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

from inotify_simple import INotify, flags

from pipeline.errors import HrsError

FILE = re.compile("[0-9a-f]{32}")
LEVEL = re.compile("[0-9a-f]{1,2}")
EVENTS = flags.MOVED_TO | flags.DELETE | flags.CREATE
NEW_FILE, STORED = int(flags.CREATE), int(flags.MOVED_TO)
CHUNK = 10_000


class CacheFolder:
    """Names are relative, as in `c/29/b7f54b2df7773722d382f4809d65029c`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listed: tuple[int, int] | None = (
            None  # the folder's identity, unless events were lost
        )
        self._inotify = INotify(nonblocking=True)
        self._watched: dict[int, str] = {}
        self._changed: dict[str, bool] = {}

    @property
    def needs_listing(self) -> bool:
        """True until `listing` is called, and again if events were lost or the folder replaced."""
        return self._listed is None or self._listed != self._identity()

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def listing(self) -> Iterator[tuple[str, int]]:
        """Yield every cache file's name and inode, and watch for changes from here on."""
        self._listed = self._identity()
        files = ((name, e.inode()) for name, e in self._walk("") if not e.is_symlink())
        while chunk := sorted(itertools.islice(files, CHUNK)):
            yield from chunk
            self.drain_events()

    def links(self) -> Iterator[str]:
        return (name for name, entry in self._walk("") if entry.is_symlink())

    def changes(self) -> dict[str, bool]:
        """Return the names that changed since the last call: True if stored, False if deleted."""
        self.drain_events()
        changed, self._changed = self._changed, {}
        return changed

    def drain_events(self) -> None:
        """Empty the kernel's queue, which holds only some thousands of events."""
        for watch, mask, _, name in self._inotify.read(timeout=0):
            if mask == NEW_FILE:  # a temporary file or a link: nginx renames its files into place
                continue
            folder = self._watched.get(watch)
            if folder is not None and FILE.fullmatch(name):
                self._changed[folder + name] = mask == STORED
            elif folder is not None and LEVEL.fullmatch(name):
                if mask & flags.ISDIR and not mask & flags.DELETE:
                    self._changed.update((file, True) for file, _ in self._walk(f"{folder}{name}/"))
            elif name:
                continue
            elif mask & flags.Q_OVERFLOW or folder == "":
                self._listed = None
            elif mask & flags.IGNORED:
                self._watched.pop(watch, None)

    def close(self) -> None:
        self._inotify.close()

    def _identity(self) -> tuple[int, int] | None:
        """inotify reports a folder's deletion only once no file below it is open."""
        try:
            status = self.root.stat()
        except OSError:
            return None
        return status.st_dev, status.st_ino

    def _walk(self, folder: str) -> Iterator[tuple[str, os.DirEntry[str]]]:
        levels = []
        with self._as_hrs_error(folder), contextlib.suppress(FileNotFoundError):
            # The watch comes first, so that no file slips in between.
            self._watched[self._inotify.add_watch(self.path(folder), EVENTS)] = folder
            with os.scandir(self.path(folder)) as entries:
                for entry in entries:
                    if FILE.fullmatch(entry.name):
                        yield folder + entry.name, entry
                    elif LEVEL.fullmatch(entry.name) and entry.is_dir(follow_symlinks=False):
                        levels.append(entry.name)
        for level in sorted(levels):
            yield from self._walk(f"{folder}{level}/")

    @contextlib.contextmanager
    def _as_hrs_error(self, folder: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = {
                errno.ENOSPC: "raise the sysctl fs.inotify.max_user_watches above its folders",
                errno.EACCES: "run the agent as the user of nginx's workers, or as root",
            }.get(error.errno or 0, error.strerror)
            raise HrsError(f"--cache-dir: cannot watch {self.path(folder)}: {advice}") from None
