"""Which video and part a cache key stands for."""

import re
import zlib
from collections.abc import Sequence
from urllib.parse import unquote

from pipeline.errors import HrsError
from pipeline.urls.part_names import PartNamer
from pipeline.urls.video_paths import VIDEO, pattern_of

SLICE = re.compile(r"bytes=(\d{1,18})-\d+")
TARGET = re.compile(r"(?:[^/]*://)?[^/]*(/[^?]*)(\?[^?]*)?")


class KeyParser:
    """Finds the URL's path in a key, whatever stands around it.

    >>> keys = KeyParser(["/vod/{video}/index.m3u8"])
    >>> keys.read(b"https://cdn/vod/a%20b/hd.mp4|bytes=0-1048575")[:2]
    ('a b', 'hd.mp4@0')
    """

    def __init__(
        self,
        video_paths: Sequence[str],
        key_pattern: str | None = None,
        namer: PartNamer | None = None,
    ) -> None:
        self._patterns = [re.compile(_open_ended(pattern_of(path))) for path in video_paths]
        self._namer = namer or PartNamer()
        try:
            self._own = re.compile(key_pattern) if key_pattern else None
        except re.error as error:
            raise HrsError(f"--key-pattern is not a regular expression: {error}") from None
        if self._own and not self._own.groups:
            raise HrsError("--key-pattern needs a group around the id, as in id=([^&]+)")

    def read(self, key: bytes) -> tuple[str | None, str, int]:
        """Return the video, the part's name, and for a slice a number that stands for its file."""
        text = whole = key.decode(errors="replace")
        first_byte, file = None, 0
        if at := SLICE.search(text):
            # Like a query, a slice's range ends the path, unless it stands before it.
            before = text[: at.start()]
            whole = before + "?" * ("/" in before) + text[at.end() :]
            first_byte, file = int(at[1]), zlib.crc32(whole.encode()) + 1
        path, query = found.groups("") if (found := TARGET.match(whole)) else ("", "")
        if not (video := self._video_of(text, path)):
            return None, "", file
        target = _trimmed(path, video) + _trimmed(query, video)
        return video, self._namer.name(target, video, first_byte), file

    def _video_of(self, key: str, path: str) -> str | None:
        if self._own:
            found = self._own.search(key)
            video = next(filter(None, found.groups()), None) if found else None
            return video and unquote(video)
        path = unquote(path)
        for pattern in self._patterns:
            if found := pattern.match(path):
                return found[1]
        return None


def _trimmed(text: str, video: str) -> str:
    """Cut off what a key adds after a path or a query, as in `$uri|$http_origin`."""
    return (text if "|" in video else text.partition("|")[0]).rstrip(" :")


def _open_ended(pattern: str) -> str:
    """Allow text after a file's path, unless it would name another file, as `.jpg` does."""
    if pattern.endswith(f"{VIDEO}$"):
        return pattern.removesuffix(f"{VIDEO}$") + r"([^/.][^/|]*?)[ :]*(?:\||$)"
    return pattern.removesuffix("$") + "(?![./])" if pattern.endswith("$") else pattern
