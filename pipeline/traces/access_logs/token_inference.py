"""Working out a --token-pattern from a sample of a log: a token differs for every client."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median

from pipeline.traces.access_logs.sample import PIECE_TYPES, Fetch, extension, positions_of
from pipeline.traces.access_logs.video_inference import (
    LIKELY_RENDITION,
    MASK,
    MOST_RENDITIONS,
    NUMBERED,
    SURE_RENDITION,
)

FIELD = re.compile(r"/[^/]*(?=/)|[/_.-][^/_.-]*")  # a folder, or a word of the file's name
EXPIRY = re.compile(r"/(?:\d{10}|\d{12,14}|[0-9A-Fa-f]{8})")
MOST_SHARED = 0.1  # of the requests may have a token that another client has too
LONG_TOKEN = 10  # characters; a shorter one needs MANY_TOKENS to count
MANY_TOKENS = 20


def find_tokens(fetches: Sequence[Fetch]) -> str:
    """Return the pattern, which is empty if the paths have no tokens."""
    by_depth = defaultdict(list)
    for fetch in fetches:
        by_depth[fetch.path.count("/")].append(fetch)
    layouts = sorted(by_depth.items(), key=lambda item: -len(item[1]))
    found = (_Fields(group, depth - 1).token_patterns() for depth, group in layouts[:3])
    return "|".join(dict.fromkeys(pattern for patterns in found for pattern in patterns))


class _Fields:
    """The paths of one depth as a table, with a column for each folder and each word."""

    def __init__(self, fetches: Sequence[Fetch], folders: int) -> None:
        self._fetches, self._folders = fetches, folders
        self._rows = [FIELD.findall(fetch.path) for fetch in fetches]
        self._columns = list(zip(*self._rows, strict=False))
        self._has_clients = len({fetch.client for fetch in fetches}) > 1

    def token_patterns(self) -> list[str]:
        tokens = [at for at in range(len(self._columns)) if self._is_private(at)]
        tokens += [
            at
            for at in range(self._folders)
            if at not in tokens
            and {at - 1, at + 1} & {*tokens}
            and all(map(EXPIRY.fullmatch, self._columns[at]))
        ]
        if not tokens or not self._rest_names_videos(tokens) or not self._rest_repeats(tokens):
            return []
        patterns = []
        if folders := [at for at in tokens if at < self._folders]:
            levels = (
                self._group(n, "/", "[^/]") if n in folders else "/[^/]*"
                for n in range(max(folders) + 1)
            )
            patterns.append(f"^{''.join(levels)}/")
        for at in {*tokens} - {*folders}:
            words = at - self._folders
            before = "/[^/_.-]*" + "[_.-][^/_.-]*" * (words - 1) if words else ""
            patterns.append(
                before + self._group(at, "[_.-]" if words else "/", "[^/_.-]") + "[^/]*$"
            )
        return patterns

    def _group(self, at: int, separator: str, character: str) -> str:
        shortest = min(min(map(len, self._columns[at])) - 1, 8)
        return f"({separator}{character}{{{shortest},}})"

    def _is_private(self, at: int) -> bool:
        """Tell whether a column's values look like tokens, and each belongs to one client."""
        column = self._columns[at]
        values = set(column)
        length = median(map(len, values)) - 1
        enough = 2 if length >= LONG_TOKEN else MANY_TOKENS
        if len(values) < enough or any(MASK in value for value in values):
            return False
        if self._has_clients:
            pairs = set(zip(column, (fetch.client for fetch in self._fetches), strict=True))
            users = Counter(value for value, _ in pairs)
            shared = sum(users[value] > 1 for value in column)
        else:
            shared = len(column) - len({fetch.path for fetch in self._fetches})
        if shared > MOST_SHARED * len(column):
            return False
        return at < self._folders or self._stays_while_playing(at)

    def _stays_while_playing(self, at: int) -> bool:
        """Tell a word of the file's name from the position, which may be as rare as a token."""
        if len(self._rows) < 1.5 * len(set(self._columns[at])):
            return False
        return 2 * sum("*" in word for word in self._numbered_words(at)) <= len(self._rows)

    def _rest_names_videos(self, tokens: list[int]) -> bool:
        """A video's own hash may be as rare as a token, but then nothing else names the video."""
        for at, column in enumerate(self._columns[: self._folders + 1]):
            names = {value[1:] for value in column}
            if at == self._folders:  # the first word of the file's name, unless it is the position
                names = {word[1:] for word in self._numbered_words(at) if "*" not in word}
            few = len(names) <= MOST_RENDITIONS
            usual = (SURE_RENDITION, *(LIKELY_RENDITION, NUMBERED) * few)
            others = [name for name in names if not any(p.fullmatch(name) for p in usual)]
            if at not in tokens and len(names) > 1 and 2 * len(others) > len(names):
                return True
        return False

    def _numbered_words(self, at: int) -> list[str]:
        """Return a column of the file's name, with `*` for a segment's position."""
        paths = [fetch.path for fetch in self._fetches]
        places = positions_of(path for path in paths if extension(path) in PIECE_TYPES)
        return [FIELD.findall(places.get(path, (path,))[0])[at] for path in paths]

    def _rest_repeats(self, tokens: list[int]) -> bool:
        """Tell whether paths that differ only in their tokens occur, and have the same size."""
        first: dict[tuple[str, ...], Fetch] = {}
        agree = []
        for row, fetch in zip(self._rows, self._fetches, strict=True):
            rest = (*(field for at, field in enumerate(row) if at not in tokens),)
            if (other := first.setdefault(rest, fetch)).path != fetch.path:
                # Some logs count the headers too.
                a, b = other.size, fetch.size
                agree.append(not a or not b or abs(a - b) <= 0.01 * a)
        return 2 * sum(agree) > len(agree)
