"""The videos on disk. A file enters the cache only whole, by a rename."""

import contextlib
import logging
import os
import shutil
import stat
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from pipeline.edge.backends.files.folders import StoreFolders
from pipeline.edge.prefetch.playlists import PLAYLISTS, is_live, read_playlist

log = logging.getLogger(__name__)


class WalkEntry(NamedTuple):
    path: Path
    status: os.stat_result
    folder: int  # the parent's descriptor: another user could swap the path for a link


def walk(top: Path) -> Iterator[WalkEntry]:
    """Yield all that is below `top`, each folder after what it holds, and follow no link."""
    with contextlib.suppress(FileNotFoundError):
        for parent, folders, files, descriptor in os.fwalk(top, topdown=False):
            for name in files + folders:
                with contextlib.suppress(FileNotFoundError):
                    yield WalkEntry(
                        Path(parent, name), os.lstat(name, dir_fd=descriptor), descriptor
                    )


def delete(path: Path) -> None:
    """Delete a folder or a file. Of a link, only the link goes."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def playlist_in(found: WalkEntry) -> str:
    """Return the text of a playlist, or "" for any other file."""
    if found.path.suffix in PLAYLISTS and stat.S_ISREG(found.status.st_mode):
        with contextlib.suppress(FileNotFoundError):
            return read_playlist(found.path)
    return ""


class FileStore:
    """Safe across threads. Ids must have passed `UrlLayout.is_valid_id`, or be on disk.

    `on_playlist` is called with the video, path and text of each playlist that is kept.
    """

    def __init__(
        self, folders: StoreFolders, on_playlist: Callable[[str, str, str], None] = lambda *_: None
    ) -> None:
        self.folders, self._on_playlist = folders, on_playlist
        self._admitted: set[str] = set()
        self._lock = threading.RLock()

    def on_disk(self) -> set[str]:
        return {folder.name for folder in self.folders.cache.iterdir()}

    def admitted(self) -> set[str]:
        with self._lock:
            return set(self._admitted)

    def wants(self, video: str) -> bool:
        return video in self._admitted

    def file(self, video: str, path: str) -> Path:
        return self.folders.cache / video / path.lstrip("/")

    def bytes_of(self, video: str) -> int:
        found = walk(self.folders.cache / video)
        return sum(status.st_size for _, status, _ in found if stat.S_ISREG(status.st_mode))

    def admit(self, video: str) -> bool:
        """Move a video's stored files into the cache, and tell whether there are any."""
        cached = self.folders.cache / video
        with self._lock:
            self._admitted.add(video)
            if not cached.is_dir() or cached.is_symlink():
                delete(cached)
                with contextlib.suppress(FileNotFoundError):
                    (self.folders.aside / video).rename(cached)
            for found in walk(cached):
                self._inspect(video, cached, found)
            self.promote(video)
            return cached.exists()

    def evict(self, video: str, set_aside: bool = False) -> None:
        """Delete a video. A viewer who has a file of it open still gets all of that file."""
        with self._lock:
            self._admitted.discard(video)
            if set_aside:
                delete(self.folders.aside / video)
                with contextlib.suppress(FileNotFoundError):
                    (self.folders.cache / video).rename(self.folders.aside / video)
            else:
                delete(self.folders.cache / video)
                # Here too, or nginx would go on serving a file that came in a moment ago.
                with contextlib.suppress(OSError):
                    delete(self.folders.holding / video)

    def promote(self, video: str) -> None:
        """Move the files that nginx has stored for an admitted video into the cache."""
        holding = self.folders.holding / video
        with self._lock:
            for found in walk(holding) if self.wants(video) else ():
                path, status, folder = found
                if stat.S_ISREG(status.st_mode) and self._inspect(video, holding, found):
                    self.place(video, str(path.relative_to(holding)), path.name, folder)

    def _inspect(self, video: str, top: Path, found: WalkEntry) -> bool:
        """Tell whether a file stays. A live playlist is deleted, as it would go stale."""
        playlist = playlist_in(found)
        if is_live(playlist):
            os.unlink(found.path.name, dir_fd=found.folder)
            return False
        if playlist:
            self._on_playlist(video, f"/{found.path.relative_to(top)}", playlist)
        return True

    def place(self, video: str, path: str, source: str, folder: int | None = None) -> None:
        """Move a whole file into the cache, unless its video has been evicted meanwhile."""
        # Without this, a power cut could leave a file in the cache with its end missing.
        descriptor = os.open(source, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
        target = self.file(video, path)
        with self._lock:
            if self.wants(video):
                try:
                    target.parent.mkdir(parents=True, exist_ok=True)
                    os.rename(source, target, src_dir_fd=folder)
                except (FileExistsError, NotADirectoryError, IsADirectoryError):
                    log.warning("%r has %r as both a file and a folder: not kept", video, path)
                    os.unlink(source, dir_fd=folder)

    def expire_aside(self, before: float) -> None:
        """Delete what was set aside before a moment."""
        for folder in self.folders.aside.iterdir():
            with self._lock, contextlib.suppress(FileNotFoundError):
                if folder.lstat().st_ctime < before:
                    delete(folder)
