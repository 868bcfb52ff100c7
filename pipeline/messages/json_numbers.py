"""Spelling a column of numbers as JSON, in loops without branches, which processors run in bulk.

A number's text is one or two words of up to eight bytes, with the first byte lowest.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe import numbers

from operators.model.arrays import Bytes, Floats, Ints
from operators.model.compiled import inlined
from operators.model.kernels import octave

SHORT = 10**8  # whole numbers below this fit a word
U = np.uint64

_SIGNIFICANT, _LEAST_POWER = 8, -50
_POWERS = 10.0 ** np.arange(_LEAST_POWER, 1 - _LEAST_POWER + _SIGNIFICANT)
_SMALLEST, _LARGEST = _POWERS[_SIGNIFICANT], _POWERS[-1 - _SIGNIFICANT]
_leading_zeros: Any = numbers.leading_zeros
_trailing_zeros: Any = numbers.trailing_zeros


def _word(text: bytes) -> int:
    return int.from_bytes(text, "little")


ZEROS, _POINT, _MINUS, _NULL, _TRUE, _FALSE = map(_word, b"00000000 . - null true false".split())
_EXPONENTS = np.array([_word(b"e%d" % n * bool(n)) for n in range(_LEAST_POWER, 1 - _LEAST_POWER)])


@inlined
def eight_digits(number: int) -> Any:
    """Return a short number's digits, a byte each. Every step halves all groups of digits."""
    high: Any = np.uint32(number) // np.uint32(10_000)
    groups = U(high) | U(np.uint32(number - high * 10_000)) << U(32)
    high = groups * U(10_486) >> U(20) & U(0x7F_0000_007F)  # divides by 100
    groups = high | groups - high * U(100) << U(16)
    high = groups * U(103) >> U(10) & U(0xF_000F_000F_000F)  # and by 10
    return high | groups - high * U(10) << U(8)


@inlined
def spell_short(number: int) -> tuple[Any, Any]:
    """Return a word and its length."""
    digits = eight_digits(number)
    padding = _trailing_zeros(digits | U(1 << 56)) & U(56)
    return np.int64((digits | U(ZEROS)) >> padding), 8 - np.int64(padding >> U(3))


@inlined
def spell_wholes(values: Floats, units: int, half: float, words: Ints, lengths: Bytes) -> None:
    """A number that is not short is left as it is, with a length of 0."""
    for i in range(len(values)):
        words[i] = int(np.float64(values[i]) * units + half)
    for i in range(len(values)):
        word, length = spell_short(words[i])
        is_short = U(words[i]) < U(SHORT)
        words[i], lengths[i] = word if is_short else words[i], length * is_short


@inlined
def spell_flags(values: Floats, words: Ints, lengths: Bytes) -> None:
    for i in range(len(values)):
        words[i], lengths[i] = _TRUE if values[i] else _FALSE, 5 - (values[i] != 0)


@inlined
def spell_reals(values: Floats, words: Ints, lengths: Bytes) -> None:
    """Spell 8 significant digits, all that 32 bits have, in two rows: as -1.250 and 0001e-3."""
    heads, tails, head_lengths, tail_lengths = words[0], words[1], lengths[0], lengths[1]
    for i in range(len(values)):
        size = abs(np.float64(values[i]))
        counts = (size >= _SMALLEST) & (size < _LARGEST)
        usable = size if counts else 1.0
        power = math.floor(octave(usable) * 0.30103)
        power += usable * (1 + 0.5 / SHORT) >= _POWERS[U(power + 1 - _LEAST_POWER)]
        whole = int(usable * _POWERS[U(_SIGNIFICANT - 1 - power - _LEAST_POWER)] + 0.5)
        heads[i] = min(max(whole, SHORT // 10), SHORT - 1) * counts
        head_lengths[i] = counts & (values[i] < 0)
        tails[i] = _EXPONENTS[U(power - _LEAST_POWER)]
    for i in range(len(values)):
        digits, sign, exponent = eight_digits(heads[i]), head_lengths[i], tails[i]
        decimals = 7 - min(int(_leading_zeros(np.int64(digits) | 1)) >> 3, 6)
        text, later = np.int64(digits) | ZEROS, max(decimals - 3, 0)
        head = text & 0xFF | _POINT << 8 | (text & 0xFFFFFF00) << 8
        heads[i] = head << 8 | _MINUS if sign else head
        head_lengths[i] = sign + 2 + decimals - later
        tails[i] = text >> 32 & (1 << 8 * later) - 1 | exponent << 8 * later
        tail_lengths[i] = later + (71 - _leading_zeros(exponent) >> 3)
    for i in range(len(values)):
        if not abs(np.float64(values[i])) < _LARGEST:
            heads[i], head_lengths[i] = _NULL, 4
