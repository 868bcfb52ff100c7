"""The keys that a rendition's parts have, or will have, worked out from one that was logged."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from hrs_cache import CacheMirror
from pipeline.urls.cache_keys import KeyParser

RANGE = re.compile(rb"bytes=\d+-\d*(?!.*bytes=)", re.DOTALL)
LONGEST_JUMP = 2000  # positions. Beyond it they are taken for timestamps, as in DASH's $Time$
MOST_POSITIONS = 20_000


def slice_key(key: bytes, first: int, size: int) -> bytes:
    return RANGE.sub(b"bytes=%d-%d" % (first, first + size - 1), key)


@dataclass(slots=True)
class Rendition:
    """The positions that viewers have been at or are coming to: `range(first, end, step)`.

    `name` is as in the decisions, with `*` for the position. A part with no position is a
    rendition of its own, under its own name.
    """

    name: str
    part: str  # at `first`
    key: bytes  # likewise
    first: int
    end: int
    step: int
    is_sliced: bool  # the positions are the first bytes of a file's slices
    primed: list[int] = field(default_factory=list)  # the bounds of what is primed or stored

    def visit(self, position: int, ahead: int, part: str, key: bytes) -> bool:
        """Take in a requested position and those after it. Return True if any is new."""
        distance = abs(position - self.first)
        gap = max(self.first - position, position - self.end) // self.step
        if distance % self.step or gap > LONGEST_JUMP:
            if not self.is_sliced:
                self.step = distance if distance > LONGEST_JUMP else 1
            self.first = self.end = position + self.step
            self.primed = []
        old = self.first, self.end
        if position < self.first or position - self.first > MOST_POSITIONS * self.step:
            self.first, self.part, self.key = position, part, key
        self.end = max(self.end, position + ahead * self.step + 1)
        return old != (self.first, self.end)

    def restate(self, wanted: list[int]) -> tuple[list[int], list[int]]:
        """Take the bounds of what is wanted. Return the positions gained, and those lost."""
        old, new = self.primed, [min(max(bound, self.first), self.end) for bound in wanted]
        self.primed = new = new + [self.end] * (len(new) % 2)
        gained: list[int] = []
        lost: list[int] = []
        for start, end in pairwise(sorted({*old, *new})) if old != new else ():
            was, is_now = (bisect_right(bounds, start) % 2 for bounds in (old, new))
            if was != is_now:
                start += (self.first - start) % self.step
                (gained if is_now else lost).extend(range(start, end, self.step))
        return gained, lost

    def wanted(self, mirror: CacheMirror, video: str) -> list[int]:
        """Return the bounds of the wanted positions."""
        bounds = mirror.stretches.get(video, {}).get(self.name)
        return bounds if bounds is not None else [0] * mirror.wants(video, self.part)

    def part_at(self, position: int) -> str:
        if self.name == self.part:
            return self.part
        before, after = self._around()
        return before + self._digits(position) + after

    def keys_at(self, positions: list[int], parser: KeyParser) -> Iterator[bytes]:
        """Yield the keys of these positions, or none if the key does not show the position."""
        if self.name == self.part:
            yield self.key
        elif self.is_sliced:
            yield from (slice_key(self.key, position, self.step) for position in positions)
        elif around := self._around_in_key(parser):
            yield from (self._digits(position).encode().join(around) for position in positions)

    def _around(self) -> tuple[str, str]:
        before, _, after = self.name.rpartition("*")
        return before, after

    def _digits(self, position: int) -> str:
        before, after = self._around()
        return str(position).zfill(len(self.part) - len(before) - len(after))

    def _around_in_key(self, parser: KeyParser) -> tuple[bytes, bytes] | None:
        """The same digits may be elsewhere in the key too, so try each place on the next part."""
        digits, following = (self._digits(self.first + n).encode() for n in (0, 1))
        for found in reversed([*re.finditer(rb"(?<!\d)%b(?!\d)" % digits, self.key)]):
            around = self.key[: found.start()], self.key[found.end() :]
            if parser.read(following.join(around))[1] == self.part_at(self.first + 1):
                return around
        return None
