"""Which video and part a cache key stands for."""

import re
import zlib
from urllib.parse import quote, unquote

from pipeline.errors import HrsError
from pipeline.urls.part_names import PartNamer
from pipeline.urls.video_paths import VideoPaths

RANGE = re.compile(r"(.*)bytes=(\d{1,18})-\d*(.*)", re.DOTALL)  # the last, as a query may have one
TARGET = re.compile(r"(?:[^/]*://)?[^/?]*(/[^?]*)(.*)", re.DOTALL)
# Keys such as `$uri$args` have nothing between a file's extension and what follows it. Without a
# known extension, only `|` ends a name.
EXTENSIONS = "ts|m4[safv]|mp4|m3u8|mpd|cmf[vat]|webm|mkv|mov(?!ie)|flv|aac|vtt"
FILE_END = re.compile(
    rf"(.*\.(?:{EXTENSIONS})(?!\.|[^/=|: ]*/)|.*/[^/|]*)(.*)", re.IGNORECASE | re.DOTALL
)
SEPARATORS = re.compile(r"[?| ]+")
UNSAFE = re.compile(r'[^!-~]+|["\\]')


def split_key(key: str) -> tuple[str, int | None]:
    """Return a key as a URL's target, and the first byte of the slice or range that it names.

    What stands before the path, such as the host, is dropped. What follows it becomes the query.
    Keys in the log and keys in the cache's files both pass through here, so they are read alike.

    >>> split_key("httpcdn.test/vod/a b/hd.mp4rate=5|gzip bytes=1024-2047")
    ('/vod/a%20b/hd.mp4?rate=5&gzip', 1024)
    """
    first_byte = None
    if "bytes=" in key and (found := RANGE.match(key)):
        # Like a query, a range ends the path, unless it stands before it.
        key, first_byte = found[1] + "?" * ("/" in found[1]) + found[3], int(found[2])
    if not ((target := TARGET.match(key)) and (file := FILE_END.match(target[1]))):
        return "", first_byte
    path = UNSAFE.sub(lambda text: quote(text[0], errors="replace"), file[1].rstrip(" :"))
    query = SEPARATORS.sub("&", file[2] + target[2]).strip("&:")
    return f"{path}?{query}" if query else path, first_byte


class KeyParser:
    """
    >>> keys = KeyParser(VideoPaths(["/vod/{video}/index.m3u8"]))
    >>> keys.read(b"https://cdn/vod/a%20b/hd.mp4|bytes=0-1048575")[:2]
    ('a b', 'hd.mp4@0')
    """

    def __init__(
        self, paths: VideoPaths, key_pattern: str | None = None, namer: PartNamer | None = None
    ) -> None:
        self._paths, self._namer = paths, namer or PartNamer()
        # A key may go on after a file with any extension, unless that names another, as .jpg does.
        files = (pattern[:-1] for pattern in paths.patterns if re.search(r"\w\$$", pattern))
        self._open_ended = [re.compile(f"{pattern}(?![./])") for pattern in files]
        try:
            self._own = re.compile(key_pattern) if key_pattern else None
        except re.error as error:
            raise HrsError(f"--key-pattern is not a regular expression: {error}") from None
        if self._own and not self._own.groups:
            raise HrsError("--key-pattern needs a group around the id, as in id=([^&]+)")

    def read(self, key: bytes) -> tuple[str | None, str, int]:
        """Return the video, the part's name, and for a slice a number that stands for its file."""
        text = key.decode(errors="replace")
        target, first_byte = split_key(text)
        file = 0
        if first_byte is not None and (found := RANGE.match(text)):
            file = zlib.crc32((found[1] + "?" * ("/" in found[1]) + found[3]).encode()) + 1
        if not (video := self._video_of(text, target.partition("?")[0])):
            return None, "", file
        return video, self._namer.name(target, video, first_byte), file

    def _video_of(self, key: str, path: str) -> str | None:
        if self._own:
            found = self._own.search(key)
            video = next(filter(None, found.groups()), None) if found else None
            return video and unquote(video)
        longer = (found[1] for one in self._open_ended if (found := one.match(unquote(path))))
        return self._paths.video_of(path) or next(longer, None)
