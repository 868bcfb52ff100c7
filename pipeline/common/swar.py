"""Eight bytes at a time, for compiled loops over text. The caller checks that there are eight."""

from typing import Any

import numpy as np
from numba import extending, types
from numba.cpython.unsafe import numbers

from operators.model.arrays import Bytes
from operators.model.compiled import inlined

# Type checkers do not know that a call of an intrinsic leaves out its first argument.
intrinsic: Any = extending.intrinsic
trailing_zeros: Any = numbers.trailing_zeros
U = np.uint64  # Numba checks a signed index for being negative, which slows a loop over bytes
WORD = U(8)
_ONES, _TOPS = U(0x0101010101010101), U(0x8080808080808080)
_QUOTE, _BACKSLASH = b'"\\'


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    word = context.get_value_type(types.uint64)
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), word.as_pointer())


@intrinsic
def load_word(_: Any, data: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return types.uint64(data, types.uint64), generate


@intrinsic
def store_word(_: Any, data: Any, at: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)

    return types.void(data, types.uint64, types.uint64), generate


@inlined
def find_any(data: Bytes, at: int, a: Any, b: int, c: int) -> int:
    """Return where the next of three bytes is. One of them must end the data."""
    while at + 8 <= len(data):
        word = load_word(data, U(at))
        found = _marked(word, a) | _marked(word, b) | _marked(word, c)
        if found:
            skipped: Any = np.int64(trailing_zeros(found) >> U(3))
            return at + skipped
        at += 8
    while data[at] != a and data[at] != b and data[at] != c:
        at += 1
    return at


@inlined
def find_string_end(data: Bytes, at: int) -> int:
    """Return where the next quote, backslash or control byte is. Seven more bytes must follow."""
    while True:
        word = load_word(data, U(at))
        controls = (word - _ONES * U(32)) & ~word & _TOPS
        found = _marked(word, _QUOTE) | _marked(word, _BACKSLASH) | controls
        if found:
            skipped: Any = np.int64(trailing_zeros(found) >> U(3))
            return at + skipped
        at += 8


@inlined
def _marked(word: Any, byte: int) -> Any:
    """Set the top bit of the first byte that is `byte`, and perhaps of later ones."""
    others = word ^ _ONES * U(byte)
    return (others - _ONES) & ~others & _TOPS
