"""The first requests of a log, from which the layout of its URLs is worked out."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

from operators.stream.names import Names
from pipeline.traces.access_logs.parsing import SEGMENT_TYPES
from pipeline.urls.positions import split_positions

PLAYLIST_TYPES = frozenset(["m3u8", "mpd", "f4m"])
PIECE_TYPES = frozenset(SEGMENT_TYPES.split()) - PLAYLIST_TYPES
FILE_TYPES = frozenset(["mp4", "m4v", "m4a", "webm", "mkv", "mov", "flv"])
DIGITS = re.compile("[0-9]+")
SAMPLE_ROWS = 5000
STEP_SECONDS = 120  # a player asks for its next segment sooner
MANY_STEPS = 20


class Fetch(NamedTuple):
    path: str
    query: str = ""
    client: str = ""
    time: float = 0
    sent: int = 0  # bytes
    is_range: bool = False

    @property
    def size(self) -> int:
        """The file's size, or 0 if the response does not show it."""
        return 0 if self.is_range else self.sent


@functools.lru_cache(SAMPLE_ROWS)
def extension(path: str) -> str:
    _, dot, ending = path.rpartition(".")
    return ending.lower() if dot and ending.isalnum() else ""


def positions_of(paths: Iterable[str]) -> dict[str, tuple[str, int]]:
    """Return the rendition and the position of each path that has one."""
    distinct = list(dict.fromkeys(paths))
    renditions, positions = split_positions(Names.of(distinct))
    found = zip(distinct, renditions.tolist(), positions.tolist(), strict=True)
    return {path: (rendition, position) for path, rendition, position in found if rendition}


def steps(
    fetches: Iterable[Fetch], kind: Callable[[str], Hashable] = lambda path: None
) -> Iterator[tuple[str, str]]:
    """Yield the pairs of different paths of one kind that a client asked for in a row."""
    latest: dict[Hashable, Fetch] = {}
    for fetch in fetches:
        key = fetch.client, kind(fetch.path)
        before, latest[key] = latest.get(key), fetch
        if before and before.path != fetch.path and fetch.time - before.time <= STEP_SECONDS:
            yield before.path, fetch.path


def counting_numbers(fetches: Iterable[Fetch]) -> dict[str, tuple[int, list[str]]]:
    """Find the number in a file's name that counts up within one client's requests.

    Return, by extension, its index from the end (-1 is the last), and the paths that showed it.
    """

    def outline(path: str) -> tuple[str, str]:
        folder, _, name = path.rpartition("/")
        return folder, DIGITS.sub("0", name)

    pairs = defaultdict(list)
    for before, after in steps(fetches, outline):
        pairs[extension(after)].append((before, after))
    found = {}
    for kind, moves in pairs.items():
        rises: Counter[int] = Counter()
        for move in moves:
            old, new = (DIGITS.findall(path.rpartition("/")[2])[::-1] for path in move)
            for index, (a, b) in enumerate(zip(old, new, strict=True), 1):
                rise = int(b[-19:]) - int(a[-19:])
                # A few rises may be chance, unless they are by one.
                rises[-index] += (rise == 1 or (rise > 0 and len(moves) >= MANY_STEPS)) - (rise < 0)
        index, count = rises.most_common(1)[0]
        if count >= max(2, 0.4 * len(moves)):  # sound and picture may take turns
            found[kind] = index, [after for _, after in moves]
    return found


def shape_of(texts: Iterable[str], most: int = 6) -> str | None:
    """Return a regular expression for texts that differ mostly in their numbers."""
    shapes = sorted({DIGITS.sub(r"\\d+", escaped(text)) for text in set(texts)})
    if len(shapes) > most:
        return None
    return shapes[0] if len(shapes) == 1 else f"(?:{'|'.join(shapes)})"


def escaped(text: str) -> str:
    return re.sub(r"([^\w/=-])", r"\\\1", text)
