"""Map URLs to videos and files. nginx and the agent use the same regular expressions."""

import re
from collections.abc import Sequence
from urllib.parse import quote, unquote

from pipeline.edge.prefetch.playlists import UNESCAPED
from pipeline.urls.video_paths import SLOT, pattern_of

# A file is stored under the exact path that the origin was asked for, with its escapes. So no
# request can put one file in the place of another. Paths that match any of these are not stored.
UNSAFE = "|".join(
    [
        r"/[./]",  # empty, hidden and dot segments
        r"/(?:\?|$)",  # a folder
        r"/[^/?]{256}",  # too long for a file's name
        r"(?:/[^/?]+){17}",  # too deep
        r"%(?![0-9A-F]{2})",
        r"%(?:[01].|2F|5C|7F)",  # control characters and slashes
        # Needless escapes would let a viewer store one file under endless names.
        r"%(?:2[DE]|3[0-9]|[46][1-9A-F]|[57][0-9A]|5F|7E)",
    ]
)
PLAIN_PATH = rf"^(?![^?]*(?:{UNSAFE}))(/[A-Za-z0-9._~%/!$&'()*+,;=:@\[\]-]{{1,1024}})"


class UrlLayout:
    """The origin's URLs. A template whose id names a folder stands for every file below it."""

    def __init__(self, templates: Sequence[str], ignore_query: bool = False) -> None:
        self._templates = templates
        #: Matches a request target that may be stored; its group is the path.
        self.path_pattern = PLAIN_PATH + (r"(?:\?.*)?$" if ignore_query else "$")
        #: Tried in order on a decoded path; the group is the video.
        self.video_patterns = [pattern_of(template) for template in templates]

    def locate(self, target: str) -> tuple[str, str] | None:
        """Return the video and the path of a request target, or None if it is never stored."""
        if plain := re.fullmatch(self.path_pattern, target):
            decoded = unquote(plain[1], errors="surrogateescape")
            for pattern in self.video_patterns:
                if found := re.match(pattern, decoded):
                    return found[1], plain[1]
        return None

    def is_valid_id(self, video: str) -> bool:
        """Tell whether an id fits a template. Only then is it safe as a folder's name."""
        return bool(self._paths_of(video, [t.replace("*", "any") for t in self._templates]))

    def entry_paths(self, video: str) -> list[str]:
        """Return the paths at which a video may start. Templates with `*` give none."""
        return self._paths_of(video, [t for t in self._templates if "*" not in t])

    def _paths_of(self, video: str, templates: list[str]) -> list[str]:
        try:
            escaped = quote(video, safe=UNESCAPED)
        except UnicodeError:
            return []
        paths = [template.replace(SLOT, escaped) for template in templates]
        return [path for path in paths if self.locate(path) == (video, path)]
