"""Writing JSON from arrays, by compiled code: the output is much of the job's work.

Each `put_` function writes at a position of a buffer that has room, and returns the next position.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import orjson

from operators.edges.changes import ESCAPED_BYTES, MESSAGE_BYTES, QUOTING_BYTES
from operators.model.arrays import Bytes, Ints
from operators.model.compiled import compiled, inlined
from operators.stream.names import Names

VERSION = 1
NUMBER_BYTES = 21  # the most that a number takes, with its comma
COMMA, _QUOTE, _BACKSLASH, _ZERO, _POINT, _MINUS, _E = b',"\\0.-e'
_SIGNIFICANT, _LEAST_POWER = 8, -50
_POWERS = 10.0 ** np.arange(_LEAST_POWER, 1 - _LEAST_POWER + _SIGNIFICANT)
# Numbers are written four digits at a time. From _QUAD on, the same ones have leading zeros.
_QUAD = 10_000
_QUADS = np.frombuffer(
    b"".join(form % n for form in (b"%-4d", b"%04d") for n in range(_QUAD)), "<u4"
)


def text(literal: bytes) -> Bytes:
    return np.frombuffer(bytearray(literal), np.uint8)


_HEX, _CONTROL, _NULL, _REAL_ZERO = map(text, (b"0123456789abcdef", b"\\u00", b"null", b"0.0"))


@lru_cache(maxsize=1 << 16)
def opening(kind: str, edge: str) -> bytes:
    """Return how a message begins, up to the comma after its edge."""
    return orjson.dumps({"v": VERSION, "type": kind, "edge": edge})[:-1] + b","


class QuotedNames:
    """Ids as JSON strings, each followed by a comma. Id i starts at `starts[i]` of `text`."""

    def __init__(self, names: Names) -> None:
        packed = names.packed()
        room = ESCAPED_BYTES * len(packed.buffers[0]) + QUOTING_BYTES * len(names)
        self.text, self.starts = np.empty(room, np.uint8), np.zeros(len(names) + 1, np.int64)
        _quote(packed.buffers[0], packed.lengths, self.text, self.starts)

    def in_parts(
        self, bounds: Ints, bytes_beside_each: int
    ) -> tuple[Ints, list[tuple[int, bytes]]]:
        """Cut each list of ids between two `bounds` into parts that fit in a message.

        Return the parts' bounds, and for each its list's number and its fields up to the ids.
        """
        sizes = self.starts + bytes_beside_each * np.arange(len(self.starts))
        cuts, parts, view = [0], [], self.text.data
        is_large = np.diff(sizes[bounds]) > MESSAGE_BYTES
        for number, (first, end) in enumerate(pairwise(bounds.tolist())):
            ends = [end]
            if is_large[number]:
                shares = (sizes[first:end] - sizes[first]) // MESSAGE_BYTES
                ends[:0] = (np.flatnonzero(np.diff(shares)) + first + 1).tolist()
            for part, beyond in enumerate(ends, 1):
                ids = view[self.starts[cuts[-1]] : self.starts[beyond]][:-1].tobytes()
                parts.append(
                    (number, b'"part":%d,"parts":%d,"videos":[%b]' % (part, len(ends), ids))
                )
                cuts.append(beyond)
        return np.array(cuts), parts


@inlined
def put_text(out: Bytes, at: int, literal: Bytes) -> int:
    place = out[at:]
    for i in range(len(literal)):
        place[i] = literal[i]
    return at + len(literal)


@inlined
def put_whole(out: Bytes, at: int, number: int) -> int:
    if 0 <= number < _QUAD * _QUAD:  # without a branch, which would be mispredicted half the time
        high: Any = np.uint32(number) // np.uint32(_QUAD)
        at = _put_quad(out, at, high) - (high == 0)
        return _put_quad(out, at, number - high * _QUAD + _QUAD * (high != 0))
    if number < 0:
        out[at], at, number = _MINUS, at + 1, -number
    unit = 1
    while number // _QUAD >= unit:
        unit *= _QUAD
    at = _put_quad(out, at, number // unit)
    while unit > 1:
        unit //= _QUAD
        at = _put_quad(out, at, number // unit % _QUAD + _QUAD)
    return at


@inlined
def _put_quad(out: Bytes, at: int, quad: int) -> int:
    digits = _QUADS[np.uint64(quad)]
    for i in range(4):
        out[np.uint64(at + i)] = digits >> 8 * i
    return at + 1 + (quad >= 10) + (quad >= 100) + (quad >= 1000)


@inlined
def put_real(out: Bytes, at: int, number: float) -> int:
    """Write 8 significant digits, which is all that 32 bits have, as in 1.25e-3."""
    if not abs(number) < _POWERS[-1 - _SIGNIFICANT]:
        return put_text(out, at, _NULL)
    if abs(number) < _POWERS[_SIGNIFICANT]:
        return put_text(out, at, _REAL_ZERO)
    if number < 0:
        out[at], at, number = _MINUS, at + 1, -number
    power = math.floor((math.frexp(number)[1] - 1) * 0.30103) + 1 - _SIGNIFICANT
    digits = int(number * _POWERS[-power - _LEAST_POWER] + 0.5)
    if digits >= 10**_SIGNIFICANT:
        digits, power = (digits + 5) // 10, power + 1
    end = put_whole(out, at + 1, digits)
    power += end - at - 2
    out[at], out[at + 1] = out[at + 1], _POINT
    while end > at + 3 and out[end - 1] == _ZERO:
        end -= 1
    if not power:
        return end
    out[end] = _E
    return put_whole(out, end + 1, power)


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
