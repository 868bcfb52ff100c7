"""Arrow's columns of text as plain bytes, for compiled loops, and back."""

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from operators.model.arrays import Bytes, Flags, Ints
from operators.model.compiled import compiled
from operators.stream.hashing import hash_all
from operators.stream.names import Names
from pipeline.common.swar import WORD, U, load_word, store_word


def as_bytes(data: bytes | pa.Buffer | None) -> Bytes:
    """View bytes as an array. It is always read-only, so that each loop is compiled once."""
    return np.frombuffer(memoryview(data or b"").toreadonly(), np.uint8)


def to_buffers(texts: pa.Array) -> tuple[Bytes, Ints]:
    """Return the bytes of a column, and the bounds of its values in them."""
    if not len(texts):
        return as_bytes(b""), as_bytes(bytes(4)).view(np.int32)
    _, offsets, data = texts.buffers()
    return as_bytes(data), np.frombuffer(
        as_bytes(offsets), np.int32, len(texts) + 1, 4 * texts.offset
    )


def from_buffers(data: Bytes, bounds: Ints) -> pa.Array:
    """The inverse of `to_buffers`."""
    buffers = [None, pa.py_buffer(bounds.astype(np.int32, copy=False)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(bounds) - 1, buffers)


def cut(data: Bytes, starts: Ints, ends: Ints) -> pa.Array:
    """Copy byte ranges of UTF-8 into a column."""
    starts, ends = (np.ascontiguousarray(column, np.int32) for column in (starts, ends))
    bounds = np.empty(len(starts) + 1, np.int32)
    _add_up(starts, ends, bounds)
    packed = np.empty(int(bounds[-1]) + int(WORD), np.uint8)
    _copy(data, starts, packed, bounds)
    return from_buffers(packed, bounds)


def lengths_of(texts: pa.Array) -> Ints:
    return np.diff(to_buffers(texts)[1])


def keys_of(texts: pa.Array) -> Ints:
    """Return the keys that the job gives these ids."""
    data, bounds = to_buffers(texts)
    return hash_all(data.copy(), bounds[:-1].astype(np.int64), np.diff(bounds).astype(np.int64))


def names_of(texts: pa.Array) -> Names:
    data, bounds = to_buffers(texts)
    return Names.end_to_end(data[bounds[0] : bounds[-1]].copy(), np.diff(bounds).astype(np.int64))


def texts_of(names: Names) -> pa.Array:
    """Convert names that lie end to end in one buffer."""
    return from_buffers(names.buffers[0], np.append(0, np.cumsum(names.lengths)))


def contains(texts: pa.Array, mark: str) -> Flags:
    """Flag the values that contain `mark`. It costs only one search if none does."""
    data, bounds = to_buffers(texts)
    if mark.encode() not in data[bounds[0] : bounds[-1]].tobytes():
        return np.zeros(len(texts), np.bool_)
    return pc.match_substring(texts, mark).fill_null(False).to_numpy(zero_copy_only=False)


def is_ascii(texts: pa.Array) -> bool:
    data, bounds = to_buffers(texts)
    return bool(data[bounds[0] : bounds[-1]].max(initial=0) < 128)


def may_be_padded(texts: pa.Array) -> bool:
    data, bounds = to_buffers(texts)
    if bounds[0] == bounds[-1]:
        return False
    signed = data[bounds[0] : bounds[-1]].view(np.int8)  # so what is not ASCII is below a space
    if signed.min() > 32:
        return False
    ends = np.concatenate([bounds[:-1], bounds[1:] - 1]) - bounds[0]
    return bool(signed.take(ends, mode="clip").min() <= 32)


@compiled
def _add_up(starts: Ints, ends: Ints, bounds: Ints) -> None:
    bounds[0] = 0
    for row in range(len(starts)):
        bounds[row + 1] = bounds[row] + ends[row] - starts[row]


@compiled
def _copy(data: Bytes, starts: Ints, packed: Bytes, bounds: Ints) -> None:
    """Copy a word at a time. What runs over a value's end is overwritten by the next."""
    for row in range(len(starts)):
        source, target, end = U(starts[row]), U(bounds[row]), U(bounds[row + 1])
        while target < end and source + WORD <= len(data):
            store_word(packed, target, load_word(data, source))
            source, target = source + WORD, target + WORD
        while target < end:
            packed[target] = data[source]
            source, target = source + U(1), target + U(1)
