"""--video-paths: where an origin keeps its videos, for the log reader and the edge alike."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

from pipeline.errors import HrsError

SLOT = "{video}"
FOLDER = r"/(?:\*(?=/)|[\w~-][\w.~-]*)"
TEMPLATE = re.compile(rf"(?:{FOLDER})*/(?!\.)[\w.~-]*\{{video\}}[\w.~-]*(?:{FOLDER})*", re.ASCII)
VIDEO = "([^/.][^/]*)"


class VideoPaths:
    """A template whose id names a folder stands for every file below it.

    >>> VideoPaths(["/vod/*/{video}/index.m3u8"]).video_of("/vod/2024/caf%C3%A9/hd/1.ts")
    'café'
    """

    def __init__(self, templates: Sequence[str]) -> None:
        #: Tried in order on a decoded path. They mean the same to Python, PCRE and RE2.
        self.patterns = [pattern_of(template) for template in templates]

    def video_of(self, path: str) -> str | None:
        decoded = unquote(path, errors="surrogateescape")
        matches = (re.match(pattern, decoded) for pattern in self.patterns)
        return next((match[1] for match in matches if match), None)


def pattern_of(template: str) -> str:
    """Return a regular expression whose one group is the video."""
    if not TEMPLATE.fullmatch(template):
        raise HrsError(
            f"--video-paths has {template!r}, but expected a file's path of letters, digits and "
            f"-._~ with one {SLOT} and * for any one folder, such as /files/{SLOT}.mp4 or "
            f"/hls/*/{SLOT}/index.m3u8"
        )
    before, after = template.replace(".", r"\.").split(SLOT)
    ending, is_folder, _ = after.partition("/")
    return f"^{before.replace('*', '[^/]+')}{VIDEO}{ending}{'/' if is_folder else '$'}"
