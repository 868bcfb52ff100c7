"""Arrow's columns of text as plain bytes, for compiled loops, and back."""

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from operators.model.arrays import Bytes, Flags, Ints
from operators.model.compiled import compiled
from operators.stream.hashing import hash_all
from operators.stream.names import Names

U = np.uint64  # Numba checks a signed index for being negative, which slows a loop over bytes


def as_bytes(data: bytes | pa.Buffer | None) -> Bytes:
    """View bytes as an array. It is always read-only, so that each loop is compiled once."""
    array = np.frombuffer(data or b"", np.uint8)
    array.flags.writeable = False
    return array


def opened(texts: pa.Array) -> tuple[Bytes, Ints]:
    """Return the bytes of a column, and the bounds of its values in them."""
    if not len(texts):
        return as_bytes(b""), np.zeros(1, np.int64)
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    return as_bytes(data), bounds.astype(np.int64)


def closed(data: Bytes, bounds: Ints) -> pa.Array:
    buffers = [None, pa.py_buffer(bounds.astype(np.int32)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(bounds) - 1, buffers)


def cut(data: Bytes, starts: Ints, ends: Ints) -> pa.Array:
    """Copy stretches of UTF-8 into a column."""
    bounds = np.zeros(len(starts) + 1, np.int64)
    np.cumsum(ends - starts, out=bounds[1:])
    packed = np.empty(bounds[-1], np.uint8)
    if len(packed):
        _copy(data, np.ascontiguousarray(starts), packed, bounds)
    return closed(packed, bounds)


def lengths_of(texts: pa.Array) -> Ints:
    return np.diff(opened(texts)[1])


def keys_of(texts: pa.Array) -> Ints:
    """Return the keys that the job gives these ids."""
    data, bounds = opened(texts)
    return hash_all(data.copy(), bounds[:-1], np.diff(bounds))


def names_of(texts: pa.Array) -> Names:
    data, bounds = opened(texts)
    return Names.end_to_end(data[bounds[0] : bounds[-1]].copy(), np.diff(bounds))


def holding(texts: pa.Array, mark: str) -> Flags:
    """Mark the values that hold `mark`, at the cost of one search if none does."""
    data, bounds = opened(texts)
    if mark.encode() not in data[bounds[0] : bounds[-1]].tobytes():
        return np.zeros(len(texts), np.bool_)
    return pc.match_substring(texts, mark).fill_null(False).to_numpy(zero_copy_only=False)


def is_ascii(texts: pa.Array) -> bool:
    data, bounds = opened(texts)
    return bool(data[bounds[0] : bounds[-1]].max(initial=0) < 128)


def may_be_padded(texts: pa.Array) -> bool:
    data, bounds = opened(texts)
    if bounds[0] == bounds[-1]:
        return False
    signed = data[bounds[0] : bounds[-1]].view(np.int8)  # so what is not ASCII is below a space
    if signed.min() > 32:
        return False
    ends = np.concatenate([bounds[:-1], bounds[1:] - 1]) - bounds[0]
    return bool(signed.take(ends, mode="clip").min() <= 32)


@compiled
def _copy(data: Bytes, starts: Ints, packed: Bytes, bounds: Ints) -> None:
    for row in range(len(starts)):
        source, target = U(starts[row]), U(bounds[row])
        for at in range(U(bounds[row + 1]) - target):
            packed[target + at] = data[source + at]
