"""Writing JSON from arrays, by compiled code: the output is much of the job's work.

Each `put_` function writes at a position of a buffer that has room, and returns the next position.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import orjson
from numba.cpython.unsafe import numbers

from operators.edges.changes import ESCAPED_BYTES, MESSAGE_BYTES, QUOTING_BYTES
from operators.model.arrays import Bytes, Ints
from operators.model.compiled import compiled, inlined
from operators.model.kernels import octave
from operators.stream.names import Names

VERSION = 1
NUMBER_BYTES = 21  # the most that a number takes, with its comma or what `_put_word` overruns
COMMA, _QUOTE, _BACKSLASH, _POINT, _MINUS, _E = b',"\\.-e'
_SIGNIFICANT, _LEAST_POWER = 8, -50
_POWERS = 10.0 ** np.arange(_LEAST_POWER, 1 - _LEAST_POWER + _SIGNIFICANT)
# Numbers are written eight digits at a time, from the bytes of two groups of four.
_QUAD = 10_000
_QUADS = np.frombuffer(b"".join(b"%04d" % n for n in range(_QUAD)), "<u4").astype(np.int64)
_ZEROS, _LAST_DIGIT = int.from_bytes(b"0" * 8), 1 << 56
_leading_zeros: Any = numbers.leading_zeros
_trailing_zeros: Any = numbers.trailing_zeros


def text(literal: bytes) -> Bytes:
    return np.frombuffer(bytearray(literal), np.uint8)


_HEX, _CONTROL, _NULL, _REAL_ZERO = map(text, (b"0123456789abcdef", b"\\u00", b"null", b"0.0"))
_PART_LABELS = b'"part":', b',"parts":', b',"videos":[', b"]\n"
_PART, _PARTS, _VIDEOS, _END = map(text, _PART_LABELS)
_PART_BYTES = sum(map(len, _PART_LABELS)) + 2 * NUMBER_BYTES


@lru_cache(maxsize=1 << 16)
def opening(kind: str, edge: str) -> bytes:
    """Return how a message begins, up to the comma after its edge."""
    return orjson.dumps({"v": VERSION, "type": kind, "edge": edge})[:-1] + b","


class Parts(NamedTuple):
    """Part i has the ids from `cuts[i]` to `cuts[i + 1]`, which are of list `lists[i]`."""

    cuts: Ints
    lists: list[int]
    fields: list[bytes]  # `part`, `parts` and `videos`


class QuotedNames:
    """Ids as JSON strings, each followed by a comma. Id i starts at `starts[i]` of `text`."""

    def __init__(self, names: Names) -> None:
        packed = names.packed()
        room = ESCAPED_BYTES * len(packed.buffers[0]) + QUOTING_BYTES * len(names)
        self.text, self.starts = np.empty(room, np.uint8), np.zeros(len(names) + 1, np.int64)
        _quote(packed.buffers[0], packed.lengths, self.text, self.starts)

    def in_parts(self, bounds: Ints, bytes_beside_each: int) -> Parts:
        """Cut each list of ids between two `bounds` into parts that fit in a message."""
        size = self.starts[-1] + bytes_beside_each * len(self.starts)
        most = len(bounds) + size // MESSAGE_BYTES
        cuts, lists = np.zeros((2, most), np.int64)
        out = np.empty(self.starts[-1] + most * _PART_BYTES, np.uint8)
        count, end = _cut(self.text, self.starts, bounds, bytes_beside_each, cuts, lists, out)
        return Parts(cuts[: count + 1], lists[:count].tolist(), lines(out, end))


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
    if 0 <= number < _QUAD**2:
        return _put_short(out, at, number)
    if number < 0:
        out[at], at, number = _MINUS, at + 1, -number
    unit = 1
    while number // _QUAD**2 >= unit:
        unit *= _QUAD**2
    at = _put_short(out, at, number // unit)
    while unit > 1:
        unit //= _QUAD**2
        at = _put_word(out, at, _eight_digits(number // unit % _QUAD**2), 8)
    return at


@inlined
def _put_short(out: Bytes, at: int, number: int) -> int:
    """It has no branch on the length, which would be mispredicted half the time."""
    digits = _eight_digits(number)
    zeros = _trailing_zeros(digits ^ _ZEROS | _LAST_DIGIT) >> 3
    return _put_word(out, at, digits >> 8 * zeros, 8 - zeros)


@inlined
def _eight_digits(number: int) -> int:
    """Return their bytes as one word, with the first digit lowest."""
    high: Any = np.uint32(number) // np.uint32(_QUAD)
    return _QUADS[np.uint32(high)] | _QUADS[np.uint32(number - high * _QUAD)] << 32


@inlined
def _put_word(out: Bytes, at: int, word: int, length: int) -> int:
    for i in range(8):  # which compiles to one store
        out[np.uint64(at + i)] = word >> 8 * i
    return at + length


@inlined
def put_real(out: Bytes, at: int, number: float) -> int:
    """Write 8 significant digits, which is all that 32 bits have, as in 1.25e-3."""
    if not abs(number) < _POWERS[-1 - _SIGNIFICANT]:
        return put_text(out, at, _NULL)
    if abs(number) < _POWERS[_SIGNIFICANT]:
        return put_text(out, at, _REAL_ZERO)
    if number < 0:
        out[at], at, number = _MINUS, at + 1, -number
    power = math.floor(octave(number) * 0.30103)
    power += number * (1 + 0.5 / 10**_SIGNIFICANT) >= _POWERS[power + 1 - _LEAST_POWER]
    whole = int(number * _POWERS[_SIGNIFICANT - 1 - power - _LEAST_POWER] + 0.5)
    digits = _eight_digits(min(max(whole, 10 ** (_SIGNIFICANT - 1)), 10**_SIGNIFICANT - 1))
    at = _put_word(out, at, digits & 0xFF | _POINT << 8, 2)
    at = _put_word(out, at, digits >> 8, 7 - min(_leading_zeros(digits ^ _ZEROS) >> 3, 6))
    if not power:
        return at
    at = _put_word(out, at, _E | _MINUS << 8, 1 + (power < 0))
    return _put_short(out, at, abs(power))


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
def _quote(names: Bytes, lengths: Ints, out: Bytes, starts: Ints) -> None:
    at = first = 0
    for i, length in enumerate(lengths):
        out[at], at = _QUOTE, at + 1
        for byte in names[first : first + length]:
            if byte < 0x20:
                at = put_text(out, at, _CONTROL)
                out[at], out[at + 1], at = _HEX[byte >> 4], _HEX[byte & 15], at + 2
            elif byte == _QUOTE or byte == _BACKSLASH:  # noqa: SIM109 (Numba compiles this better)
                out[at], out[at + 1], at = _BACKSLASH, byte, at + 2
            else:
                out[at], at = byte, at + 1
        out[at], out[at + 1], at = _QUOTE, COMMA, at + 2
        starts[i + 1], first = at, first + length
