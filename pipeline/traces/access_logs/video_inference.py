"""Working out a --video-pattern from a sample of a log.

A path is read from its end: the position goes first, then each word or folder that only names a
rendition. What is left names the video.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from statistics import median
from typing import NamedTuple

from pipeline.traces.access_logs.sample import (
    ANY_WORD,
    Fetch,
    escaped,
    shape_of,
    shape_of_tails,
    steps,
)

MASK = "~"  # stands where a token was
SURE_RENDITION = re.compile(
    r"(?i)\d{3,4}p\d*|\d+k(bps)?|\d{3,4}x\d{3,4}|[uf]?hd|sd|[24]k|low|mid|medium|high|hls|dash|cmaf"
    r"|(audio|video|subs?|subtitles)([_-][a-z]{2,3})?|.*[=~].*"
)
LIKELY_RENDITION = re.compile(
    r"(?i)(audio|video|subs?|subtitles|stream|tracks?|rendition|level|rep)([_-]?\w{0,3}|[_-].*)"
)
# A few such folders that recur in several videos are renditions.
NUMBERED_FOLDER = re.compile(
    r"(?i)([avrq]|(media|variant|layer|level|profile|quality|rendition|rep|stream|track)[_-]?)?\d+"
)
EPISODE = re.compile(r"(?i)(s|season|e|ep|episode|part|ch|chapter|lesson|s\d+e)[_-]?\d+")
OPAQUE_ID = re.compile(r"(?i).*/[0-9a-f-]{24,}")
NUMBERED = re.compile(r"(?i)[avrq]?\d+")
BITRATE = re.compile(r"\d{2,}0|\d{3,}k")
FOLDER, WORD = re.compile(r"(.*)(/[^/]*)"), re.compile(r"(.*/[^/]+)([_.-][^/_.-]+)")
MOST_RENDITIONS = 12
MOST_LISTED = 3


class Split(NamedTuple):
    head: str
    tail: str  # with the separator that starts it


class VideoInference:
    """Works on paths of one depth, with tokens masked.

    `positions` has the start of the position's digits, and its value, for each numbered segment.
    `masters` has the folders from which a master playlist was fetched.
    """

    def __init__(
        self,
        fetches: Sequence[Fetch],
        positions: dict[str, tuple[int, int]],
        masters: Container[str],
        segments: bool,
    ) -> None:
        self._masters = masters
        self._fetches, self._positions, self._segments = fetches, positions, segments
        self._steps = list(steps(fetches))
        self._heads = {fetch.path: fetch.path for fetch in fetches}

    def pattern(self) -> str | None:
        return self._with_folders(self._read_file_name())

    def pattern_around_folder(self) -> str | None:
        """Return the pattern for segments whose position is the folder that they are in."""
        self._heads = {path: path.rpartition(".")[0] for path in self._heads}
        words, names = (
            self._strip_words(None),
            {split.tail for split in self._split(FOLDER).values()},
        )
        if len(names) > 1 and not all(_ends_in_rendition(name[1:]) for name in names):
            # The id comes last, so only the whole path tells a video's parts apart.
            return rf"^(?P<part>/(?:[^/]+/)*\d+/([^/]+?){self._optional(words)}\.\w+)$"
        self._heads = {path: path.rsplit("/", 2)[0] for path in self._heads}
        return self._with_folders(None)

    def _with_folders(self, ending: str | None) -> str | None:
        """`ending` follows an id that ends in the file's name. Without it, the id is a folder."""
        if ending is None:
            words = self._strip_words(None)
            while self._strip(FOLDER, NUMBERED_FOLDER):
                words = self._strip_words(None)
            ending = self._optional(words) + "/"
        folders = [head.split("/")[1:] for head in set(self._heads.values())]
        return _pattern_of(folders, ending) if all(folders) else None

    def _read_file_name(self) -> str | None:
        """If the file's name holds the video's id, return the pattern of what follows the id."""
        folders = {path: path.rpartition("/")[0] for path in self._heads}
        if self._segments:
            numbered = [path for path in self._heads if path in self._positions]
            if 2 * len(numbered) < len(self._heads):
                self._heads = folders
                return None
            self._heads = {p: p[: self._positions[p][0]].rstrip("_.-") for p in numbered}
            tail = shape_of_tails(path[len(head) :] for path, head in self._heads.items())
            ending = rf"(?:{tail}|(?:[_.-]init)?\.\w+)$" if tail else r"[_.-]?\d+\.\w+$"
        else:
            self._heads, ending = {p: p.rpartition(".")[0] for p in self._heads}, r"\.\w+$"
        words = self._strip_words(NUMBERED if self._segments else BITRATE, keep_constant=True)
        names = self._split(FOLDER)
        if self._is_rendition(names, BITRATE) or (self._segments and _share_folders(names)):
            self._heads = folders
            return None
        return self._optional(words) + ending

    def _strip_words(
        self, usual: re.Pattern[str] | None, keep_constant: bool = False
    ) -> list[set[str]]:
        """Strip the last words that name renditions, and return each one's values, last first."""
        before, words = self._heads, []
        while values := self._strip(WORD, usual):
            words.append(values)
        if any(len(values) > 1 for values in words) or (keep_constant and self._segments):
            return words
        self._heads = before  # they told nothing apart, as .mp4 in a folder's name does
        return []

    def _strip(self, field: re.Pattern[str], usual: re.Pattern[str] | None) -> set[str]:
        splits = self._split(field)
        if not splits or len(splits) < 0.9 * len(self._heads):
            return set()
        if not self._is_rendition(splits, usual):
            return set()
        self._heads = {path: split.head for path, split in splits.items()}
        return {split.tail for split in splits.values()}

    def _split(self, field: re.Pattern[str]) -> dict[str, Split]:
        found = {
            h: Split(*m.groups()) for h in {*self._heads.values()} if (m := field.fullmatch(h))
        }
        return {path: found[head] for path, head in self._heads.items() if head in found}

    def _is_rendition(self, splits: dict[str, Split], usual: re.Pattern[str] | None) -> bool:
        """Tell whether the tails name renditions. `usual` is how theirs may look in this place."""
        distinct = set(splits.values())
        heads, tails = ({split[at] for split in distinct} for at in range(2))

        def mostly(looks: Callable[[str], object]) -> bool:
            return 2 * sum(bool(looks(split.tail[1:])) for split in distinct) > len(distinct)

        are_few = len(tails) <= MOST_RENDITIONS
        if mostly(SURE_RENDITION.fullmatch) or self._players_switch(splits):
            return True
        if (
            usual is NUMBERED_FOLDER
            and are_few
            and 2 * sum(map(self._is_in_a_video, distinct)) > len(distinct)
        ):
            return True
        if len(heads) == 1:
            is_word = not any(tail.startswith("/") for tail in tails)
            return is_word and are_few and mostly(LIKELY_RENDITION.fullmatch)
        if len(tails) == 1 or (mostly(_ends_in_rendition) and are_few):
            return True
        if not are_few or len(distinct) == len(tails):  # none recurs in another video
            return False
        return bool(usual and mostly(usual.fullmatch)) or self._sizes_differ(splits)

    def _is_in_a_video(self, split: Split) -> bool:
        """Tell whether what comes before a folder is known to be one video."""
        head = split.head
        if EPISODE.fullmatch(split.tail[1:]):
            return False
        has_master = any(head[: end.start()] in self._masters for end in re.finditer("/|$", head))
        return has_master or bool(
            OPAQUE_ID.fullmatch(head) and NUMBERED_FOLDER.fullmatch(split.tail[1:])
        )

    def _players_switch(self, splits: dict[str, Split]) -> bool:
        """Tell whether a client that changes the tail goes on with the next position."""
        changes = [
            (self._positions[a][1], self._positions[b][1])
            for a, b in self._steps
            if all(path in splits and path in self._positions for path in (a, b))
            and splits[a].head == splits[b].head
            and splits[a].tail != splits[b].tail
        ]
        onward = sum(after == before + 1 and after > 1 for before, after in changes)
        return onward >= max(3, 0.4 * len(changes))

    def _sizes_differ(self, splits: dict[str, Split]) -> bool:
        sizes = defaultdict(list)
        for fetch in self._fetches:
            if fetch.sent and fetch.path in splits:
                sizes[splits[fetch.path].tail].append(fetch.sent)
        usual = [median(values) for values in sizes.values() if len(values) >= 10]
        return bool(usual) and max(usual) > 2 * min(usual)

    @staticmethod
    def _optional(words: list[set[str]]) -> str:
        """A playlist's name may lack the words that its segments have."""
        shapes = (shape_of(values) or f"[_.-]{ANY_WORD}" for values in reversed(words))
        return "".join(f"(?:{shape})?" for shape in shapes)


def _ends_in_rendition(name: str) -> bool:
    return bool(LIKELY_RENDITION.fullmatch(name) or SURE_RENDITION.fullmatch(name.split("_")[-1]))


def _share_folders(names: dict[str, Split]) -> bool:
    """Tell whether segments' names belong to their folders, as opposed to naming videos."""
    distinct = set(names.values())
    folders, stems = ({split[at] for split in distinct} for at in range(2))
    per_folder = len(distinct) / len(folders)
    recur = len(distinct) >= 1.5 * len(stems)
    return recur or per_folder <= (6 if len(folders) >= 8 else 1.2)


def _pattern_of(paths: list[list[str]], ending: str) -> str:
    """Return the pattern. The id takes in as many folders before it as tell videos apart."""
    levels = [set(names) for names in zip(*paths, strict=False)]
    telling = [n for n, names in enumerate(levels) if not all(map(SURE_RENDITION.fullmatch, names))]

    def videos(first: int) -> int:
        return len({tuple(names[n] for n in telling if n >= first) for names in paths})

    start = max(n for n in range(len(levels)) if videos(n) == videos(0))
    before = "".join(f"/{_folder(names)}" for names in levels[:start])
    video = "/".join(["[^/]+"] * (len(levels) - start))
    return f"^{before}/({video}{'?' * ending.startswith('(')}){ending}"


def _folder(names: set[str]) -> str:
    """List a few fixed names. Numbers, such as a year's, will have other values later."""
    if len(names) > MOST_LISTED or any(re.search(r"[=~]|^\d+$", name) for name in names):
        return "[^/]+"
    listed = "|".join(map(escaped, sorted(names)))
    return listed if len(names) == 1 else f"(?:{listed})"
