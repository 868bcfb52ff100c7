"""Writing JSON from arrays, by compiled code: the output is much of the job's work.

Each `put_` function writes at a position of a buffer that has room, and returns the next position.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import orjson

from operators.edges.output.changes import ESCAPED_BYTES, MESSAGE_BYTES, QUOTING_BYTES
from operators.model.arrays import Bytes, Ints
from operators.model.compiled import compiled, inlined
from operators.model.preload import AHEAD, preload
from operators.stream.names import Names
from pipeline.messages.json_numbers import SHORT, ZEROS, eight_digits, spell_short

VERSION = 1
NUMBER_BYTES = 21  # the most that a number takes, with its comma or what `put_word` overruns
COMMA, _QUOTE, _BACKSLASH, _MINUS = b',"\\-'


def text(literal: bytes) -> Bytes:
    return np.frombuffer(bytearray(literal), np.uint8)


_HEX, _CONTROL = map(text, (b"0123456789abcdef", b"\\u00"))
_PART_LABELS = b'"part":', b',"parts":', b',"videos":[', b"]\n"
_PART, _PARTS, _VIDEOS, _END = map(text, _PART_LABELS)
_PART_BYTES = sum(map(len, _PART_LABELS)) + 2 * NUMBER_BYTES


@lru_cache(maxsize=1 << 16)
def opening(kind: str, edge: str) -> bytes:
    """Return how a message begins, up to the comma after its edge."""
    return orjson.dumps({"v": VERSION, "type": kind, "edge": edge})[:-1] + b","


class MessageParts(NamedTuple):
    """Part i has the ids from `cuts[i]` to `cuts[i + 1]`, which are of list `lists[i]`."""

    cuts: Ints
    lists: list[int]
    fields: list[bytes]  # `part`, `parts` and `videos`


class QuotedNames:
    """Ids as JSON strings, each followed by a comma. Id i starts at `starts[i]` of `text`."""

    def __init__(self, names: Names) -> None:
        buffer, starts, lengths = names.located()
        room = ESCAPED_BYTES * int(lengths.sum()) + QUOTING_BYTES * len(names)
        self.text, self.starts = np.empty(room, np.uint8), np.zeros(len(names) + 1, np.int64)
        _quote(buffer, starts, lengths, self.text, self.starts)

    def in_parts(self, bounds: Ints, bytes_beside_each: int) -> MessageParts:
        """Cut each list of ids between two `bounds` into parts that fit in a message."""
        size = self.starts[-1] + bytes_beside_each * len(self.starts)
        most = len(bounds) + size // MESSAGE_BYTES
        cuts, lists = np.zeros((2, most), np.int64)
        out = np.empty(self.starts[-1] + most * _PART_BYTES, np.uint8)
        count, end = _cut(self.text, self.starts, bounds, bytes_beside_each, cuts, lists, out)
        return MessageParts(cuts[: count + 1], lists[:count].tolist(), lines(out, end))


def lines(out: Bytes, end: int) -> list[bytes]:
    """Return what was written, which is lines that each end in a newline."""
    return out[: end - 1].tobytes().split(b"\n") if end else []


@inlined
def put_text(out: Bytes, at: int, literal: Bytes) -> int:
    place = out[at:]
    for i in range(len(literal)):
        place[i] = literal[i]
    return at + len(literal)


@inlined
def put_comma(out: Bytes, at: int) -> int:
    out[np.uint64(at)] = COMMA
    return at + 1


@inlined
def put_ids(out: Bytes, at: int, quoted: Bytes, first: int, end: int) -> int:
    return put_text(out, at, quoted[first : max(end - 1, first)])  # without the last comma


@inlined
def put_whole(out: Bytes, at: int, number: int) -> int:
    if 0 <= number < SHORT:
        return _put_short(out, at, number)
    if number < 0:
        out[at], at, number = _MINUS, at + 1, -number
    unit = 1
    while number // SHORT >= unit:
        unit *= SHORT
    at = _put_short(out, at, number // unit)
    while unit > 1:
        unit //= SHORT
        digits: Any = np.int64(eight_digits(number // unit % SHORT))
        at = put_word(out, at, digits | ZEROS, 8)
    return at


@inlined
def _put_short(out: Bytes, at: int, number: int) -> int:
    word, length = spell_short(number)
    return put_word(out, at, word, length)


@inlined
def put_word(out: Bytes, at: int, word: int, length: int) -> int:
    for i in range(8):  # which compiles to one store
        out[np.uint64(at + i)] = word >> 8 * i
    return at + length


@compiled
def _cut(
    ids: Bytes, starts: Ints, bounds: Ints, beside: int, cuts: Ints, lists: Ints, out: Bytes
) -> tuple[int, int]:
    """Return the number of parts, and where their fields end."""
    count = at = 0
    for number in range(len(bounds) - 1):
        first, limit = count, starts[bounds[number]] + beside * bounds[number] + MESSAGE_BYTES
        for i in range(bounds[number], bounds[number + 1]):
            if starts[i] + beside * i >= limit:
                count += 1
                cuts[count], limit = i, limit + MESSAGE_BYTES
        count += 1
        cuts[count] = bounds[number + 1]
        for part in range(first, count):
            lists[part] = number
            at = put_whole(out, put_text(out, at, _PART), part - first + 1)
            at = put_whole(out, put_text(out, at, _PARTS), count - first)
            at = put_text(out, at, _VIDEOS)
            at = put_ids(out, at, ids, starts[cuts[part]], starts[cuts[part + 1]])
            at = put_text(out, at, _END)
    return count, at


@compiled
def _quote(names: Bytes, firsts: Ints, lengths: Ints, out: Bytes, starts: Ints) -> None:
    at = 0
    for i, first in enumerate(firsts):
        preload(names, firsts[min(i + AHEAD, len(firsts) - 1)])
        out[at], at = _QUOTE, at + 1
        for byte in names[first : first + lengths[i]]:
            if byte < 0x20:
                at = put_text(out, at, _CONTROL)
                out[at], out[at + 1], at = _HEX[byte >> 4], _HEX[byte & 15], at + 2
            elif byte == _QUOTE or byte == _BACKSLASH:  # noqa: SIM109 (Numba compiles this better)
                out[at], out[at + 1], at = _BACKSLASH, byte, at + 2
            else:
                out[at], at = byte, at + 1
        out[at], out[at + 1], at = _QUOTE, COMMA, at + 2
        starts[i + 1] = at
