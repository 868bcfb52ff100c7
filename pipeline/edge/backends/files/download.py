"""Fetch all of one video from the origin into the cache."""

import contextlib
import email.utils
import logging
import os
import tempfile
from collections import deque
from http.client import HTTPConnection
from pathlib import Path

from pipeline.edge.backends.files.layout import UrlLayout
from pipeline.edge.backends.files.responses import MissingError, RefusedError, get
from pipeline.edge.backends.files.store import FileStore
from pipeline.edge.backends.origin import Origin
from pipeline.edge.prefetch.playlists import is_live, parse_playlist, read_playlist

CHUNK_BYTES = 1 << 20
MAX_FILES = 100_000

log = logging.getLogger(__name__)


class _AbandonedError(Exception):
    """The video was evicted, or has passed --download-limit."""


class Download:
    """One attempt at a video. Each file is served once it is complete, and a retry skips it.

    Playlists are untrusted: a link is followed only to this video's own files at the origin.
    With `only`, it fetches that one path.
    """

    def __init__(
        self,
        video: str,
        origin: Origin,
        layout: UrlLayout,
        store: FileStore,
        limit: int,
        only: str = "",
    ) -> None:
        self._video, self._origin, self._layout, self._store = video, origin, layout, store
        self._bytes_left = limit
        self._entries = [only] if only else layout.entry_paths(video)
        self._queue, self._seen = deque(self._entries), set(self._entries)
        self._skipped: list[str] = []
        self._variables: dict[str, str] = {}  # of master playlists, for the others to import

    def run(self) -> None:
        """Raises OSError if it is worth trying again."""
        self._store.promote(self._video)
        self._bytes_left -= self._store.bytes_of(self._video)
        absent = 0
        with contextlib.closing(self._origin.connect()) as connection:
            while self._queue and self._store.wants(self._video):
                path = self._queue.popleft()
                try:
                    self._download_file(connection, path)
                except _AbandonedError as reason:
                    self._skipped.append(str(reason))
                    break
                except RefusedError as reason:
                    # A video need not exist at every one of --video-paths, but it should at one.
                    is_absent = isinstance(reason, MissingError) and path in self._entries
                    absent += is_absent
                    if not is_absent or absent == len(self._entries):
                        self._skipped.append(str(reason))
        if self._skipped and self._store.wants(self._video):
            count, first = len(self._skipped), self._skipped[0]
            log.warning("the prefetch of %r left out %d: first, %s", self._video, count, first)

    def _download_file(self, connection: HTTPConnection, path: str) -> None:
        cached = self._store.file(self._video, path)
        if cached.is_file():
            self._follow_links(cached, path)
            return
        descriptor, name = tempfile.mkstemp(prefix="prefetch-", dir=self._store.folders.temp)
        try:
            self._fetch(connection, path, descriptor)
            self._follow_links(Path(name), path)
            self._store.place(self._video, path, name)
        finally:
            Path(name).unlink(missing_ok=True)

    def _fetch(self, connection: HTTPConnection, path: str, descriptor: int) -> None:
        with os.fdopen(descriptor, "wb") as file, get(connection, path) as response:
            while chunk := response.read1(CHUNK_BYTES):
                self._bytes_left -= len(chunk)
                if (response.length or 0) > self._bytes_left:
                    raise _AbandonedError(f"{path} would pass --download-limit")
                if not self._store.wants(self._video):
                    raise _AbandonedError("it was evicted")
                file.write(chunk)
            file.flush()
            os.fchmod(descriptor, 0o644)
            # nginx does the same, so ETag and Last-Modified do not depend on who fetched the file.
            with contextlib.suppress(ValueError, OverflowError):
                stamp = email.utils.parsedate_to_datetime(response.getheader("last-modified", ""))
                os.utime(descriptor, (stamp.timestamp(),) * 2)

    def _follow_links(self, file: Path, path: str) -> None:
        if is_live(text := read_playlist(file)):
            raise RefusedError(f"{path} is a live playlist")
        playlist = parse_playlist(text, self._origin.url_of(path), self._variables)
        if playlist.alternatives:
            self._variables |= playlist.variables
        for url in playlist.links:
            place = self._layout.locate(self._origin.target_of(url) or "")
            if len(self._seen) + len(self._skipped) >= MAX_FILES:
                self._skipped.insert(0, f"it has over {MAX_FILES} files")
                return
            if place is None or place[0] != self._video:
                self._skipped.append(f"{url[:200]} is no plain path of this video at the origin")
            elif place[1] not in self._seen:
                self._seen.add(place[1])
                self._queue.append(place[1])
