"""The first requests of a log, from which the layout of its URLs is worked out."""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from operators.stream.names import Names
from pipeline.traces.access_logs.parsing import SEGMENT_TYPES
from pipeline.urls.patterns import DIGITS
from pipeline.urls.positions import split_positions

PLAYLIST_TYPES = frozenset(["m3u8", "mpd", "f4m"])
PIECE_TYPES = frozenset(SEGMENT_TYPES.split()) - PLAYLIST_TYPES
FILE_TYPES = frozenset(["mp4", "m4v", "m4a", "webm", "mkv", "mov", "flv"])
SEPARATOR = re.compile("([_.-])")
ANY_WORD = "[^/_.-]+"
IN_NUMBERED = re.compile(r"(.*)/([0-9]{1,18})(/[^/]+)")
SAMPLE_ROWS = 5000
STEP_SECONDS = 120  # a player asks for its next segment sooner
MANY_STEPS = 20
MOST_SHAPES = 6


class Fetch(NamedTuple):
    path: str
    query: str = ""
    client: str = ""
    time: float = 0
    sent: int = 0  # bytes
    is_range: bool = False
    is_hit: bool = False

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


class Counting(NamedTuple):
    """Where a number that counts up stands in a file's name, and the paths that showed it."""

    word: int  # from the end, where -1 is the extension
    number: int  # within that word, from its end
    paths: list[str]

    def span_in(self, path: str) -> tuple[int, int] | None:
        return _numbers(path).get((self.word, self.number))


def counting_numbers(fetches: Iterable[Fetch]) -> dict[str, Counting]:
    """Find, by extension, the number in a file's name that counts up in one client's requests."""

    def outline(path: str) -> tuple[str, str]:
        folder, _, name = path.rpartition("/")
        return folder, DIGITS.sub("0", name)

    pairs = defaultdict(list)
    for before, after in steps(fetches, outline):
        pairs[extension(after)].append((before, after))
    found = {}
    for kind, moves in pairs.items():
        changes = defaultdict(list)
        for before, after in moves:
            for place, span in _numbers(before).items():
                old, new = before[slice(*span)], after[slice(*_numbers(after)[place])]
                changes[place].append((int(old[-19:]), int(new[-19:])))
        count, place = max((_rises(changes[place], len(moves)), place) for place in changes)
        if _are_enough(count, len(moves)):
            found[kind] = Counting(*place, [after for _, after in moves])
    return found


def in_counting_folders(fetches: Sequence[Fetch]) -> set[str]:
    """Return the segments whose position is their folder, as in `720p/6/film.ts`."""
    found = {
        fetch.path: match
        for fetch in fetches
        if extension(fetch.path) in PIECE_TYPES and (match := IN_NUMBERED.fullmatch(fetch.path))
    }
    moves = steps((f for f in fetches if f.path in found), lambda path: found[path].group(1, 3))
    changes = [(int(found[before][2]), int(found[after][2])) for before, after in moves]
    # Renditions have numbered folders too, but few, and a player seldom asks two for one file.
    is_rare = len(changes) < 0.2 * len(found) or len({match[2] for match in found.values()}) < 3
    if is_rare or not _are_enough(_rises(changes, len(changes)), len(changes)):
        return set()
    return set(found)


def _rises(changes: Sequence[tuple[int, int]], moves: int) -> int:
    """Count rises less falls. A few may be chance, unless they are by one, or by a first step."""
    units = {1, *(new for old, new in changes if not old)}
    rises = (new - old for old, new in changes if new != old)
    return sum(-1 if rise < 0 else rise in units or moves >= MANY_STEPS for rise in rises)


def _are_enough(rises: int, moves: int) -> bool:
    return rises >= max(2, 0.4 * moves)  # sound and picture may take turns


@functools.lru_cache(SAMPLE_ROWS)
def _numbers(path: str) -> dict[tuple[int, int], tuple[int, int]]:
    """Return the bounds of each number in a file's name, by its place as `Counting` has it."""
    words = list(re.compile(ANY_WORD).finditer(path, path.rfind("/") + 1))
    return {
        (-w, -n): number.span()
        for w, word in enumerate(reversed(words), 1)
        for n, number in enumerate(reversed([*DIGITS.finditer(path, *word.span())]), 1)
    }


def shape_of_tails(tails: Iterable[str]) -> str | None:
    """Like `shape_of`, word by word. A word that mixes letters and digits freely may be any."""
    alike = defaultdict(list)
    for tail in set(tails):
        pieces = SEPARATOR.split(tail)
        alike[*pieces[1::2], *map(bool, pieces[::2])].append(pieces)

    def shape(words: Sequence[str]) -> str:
        mixed = {DIGITS.sub("0", word) for word in words if DIGITS.search(word)}
        known = shape_of(words) if len(mixed) < 2 else None
        return ANY_WORD if known is None else known

    return _either("".join(map(shape, zip(*rows, strict=True))) for rows in alike.values())


def shape_of(texts: Iterable[str]) -> str | None:
    """Return a regular expression for texts that differ mostly in their numbers."""
    return _either(DIGITS.sub(r"\\d+", escaped(text)) for text in set(texts))


def _either(patterns: Iterable[str]) -> str | None:
    shapes = sorted(set(patterns))
    if len(shapes) > MOST_SHAPES:
        return None
    return shapes[0] if len(shapes) == 1 else f"(?:{'|'.join(shapes)})"


def escaped(text: str) -> str:
    return re.sub(r"([^\w/=-])", r"\\\1", text)
