"""--video-paths: where an origin keeps its videos, for the log reader and the edge alike."""

import re
from collections.abc import Sequence
from urllib.parse import quote, unquote

from pipeline.errors import HrsError
from pipeline.urls.part_names import PartNamer
from pipeline.urls.patterns import GuardedPattern

SLOT = "{video}"
SLOTS = re.compile(r"\{video\}(?:/\{video\})*")  # one for each folder of an id
FOLDER = r"/(?:\*(?=/)|[\w~-][\w.~-]*)"
TEMPLATE = re.compile(
    rf"(?:{FOLDER})*/(?!\.)[\w.~-]*{SLOTS.pattern}(?:[\w.~-]\*?)*(?:{FOLDER})*", re.ASCII
)
NAME = "[^/.][^/]*"
UNESCAPED = "/!$&'()*+,;=:@"  # as players leave them in a path


class VideoPaths:
    """Tells the video of a path. A template whose id names a folder stands for every file below it.

    `pattern` is --video-pattern, which goes before the templates.

    >>> VideoPaths(["/vod/*/{video}/index.m3u8"]).video_of("/vod/2024/caf%C3%A9/hd/1.ts")
    'café'
    >>> paths = VideoPaths(["/tv/{video}/{video}/index.m3u8", "/live/{video}-*.ts"])
    >>> paths.video_of("/tv/show/e01/hd/1.ts"), paths.video_of("/live/my-show-5.ts")
    ('show/e01', 'my-show')
    """

    def __init__(self, templates: Sequence[str], pattern: str | None = None) -> None:
        self.templates = templates
        #: Tried in order on a decoded path. They mean the same to Python, PCRE and RE2.
        self.patterns = [pattern_of(template, nested=True) for template in templates]
        self._compiled = [re.compile(pattern) for pattern in self.patterns]
        self._own = GuardedPattern(pattern, "--video-pattern") if pattern else None

    def video_of(self, path: str) -> str | None:
        if self._own and (found := self._own.search(path)):
            part = self._own.group_names.get("part")
            others = [text for n, text in enumerate(found.groups(), 1) if n != part] or [found[0]]
            if video := found.groupdict().get("video") or next(filter(None, others), None):
                return unquote(video)
        decoded = unquote(path, errors="surrogateescape")
        return next((found[1] for one in self._compiled if (found := one.match(decoded))), None)

    def namer(self, part_query: Sequence[str], token_pattern: str | None) -> PartNamer:
        """Return what names parts as the log's reader does."""
        if self._own and "part" in self._own.group_names:
            return _GroupNamer(self._own, part_query, token_pattern)
        return PartNamer(part_query, token_pattern)


class _GroupNamer(PartNamer):
    """Names a part by the pattern's group `part`, or where that is empty by the whole path."""

    def __init__(self, pattern: GuardedPattern, query: Sequence[str], tokens: str | None) -> None:
        super().__init__(query, tokens)
        self._pattern = pattern

    def name(self, target: str, video: str, first_byte: int | None = None) -> str:
        path, _, query = target.partition("?")
        found = self._pattern.search(path)
        return super().name(f"{(found and found['part']) or path}?{query}", "", first_byte)


def pattern_of(template: str, nested: bool = False) -> str:
    """Return a regular expression whose one group is the video.

    Unless `nested`, the id is one name, and the template can be filled in to give a file's path.
    """
    if not TEMPLATE.fullmatch(template):
        raise HrsError(
            f"--video-paths has {template!r}, but expected a file's path of letters, digits and "
            f"-._~ with {SLOT} for the id and * for any one folder, such as /files/{SLOT}.mp4, "
            f"/hls/*/{SLOT}/index.m3u8 or /tv/{SLOT}/{SLOT}/index.m3u8"
        )
    before, after = SLOTS.split(template.replace(".", r"\."))
    ending, is_folder, _ = after.partition("/")
    if not nested and (template.count(SLOT) > 1 or "*" in ending):
        raise HrsError(f"--video-paths has {template!r}, which needs --store proxy-cache or purge")
    video = "/".join([NAME] * template.count(SLOT))
    before, ending = before.replace("*", "[^/]+"), ending.replace("*", "[^/]+")
    return f"^{before}({video}){ending}{'/' if is_folder else '$'}"


def path_of(template: str, video: str) -> str | None:
    """Fill in a template. Return None if the id has too few or too many folders for it."""
    if video.count("/") + 1 != template.count(SLOT):
        return None
    return SLOTS.sub(lambda _: quote(video, UNESCAPED, errors="replace"), template)
