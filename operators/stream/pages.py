"""Large arrays that grow without doubling the process's peak memory.

Such an array gets pages of its own. Its spare rows then take no memory, and when it is outgrown it
leaves no hole in the heap.
"""

import contextlib
import math
import mmap
from typing import Any

import numpy as np

from operators.model.arrays import Bytes

OWN_PAGES_BYTES, HUGE_PAGE_BYTES = 1 << 18, 1 << 21


def allocated(shape: tuple[int, ...], dtype: Any, huge_from: int = 32 * HUGE_PAGE_BYTES) -> Any:
    """Like `np.empty`.

    Huge pages are faster but waste more of the last page, so they are used from `huge_from` bytes.
    """
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) < OWN_PAGES_BYTES:
        return np.empty(shape, dtype)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):  # only a hint, and only Linux has it
        pages.madvise(mmap.MADV_HUGEPAGE if size > huge_from else mmap.MADV_NORMAL)
    return np.ndarray(shape, dtype, pages)


def grown(column: Any, length: int) -> Any:
    """Return `column` if it has `length` rows, or else a copy with room to spare."""
    if len(column) >= length:
        return column
    larger = allocated((length + length // 2, *column.shape[1:]), column.dtype)
    raw(larger)[: len(column)] = raw(np.ascontiguousarray(column))
    return larger


def moved(rows: Any, length: int) -> Any:
    """Return an array of `length` rows that starts with these, the first rows of another.

    Their pages are freed as they are copied, so no view of the old array may be used again.
    """
    new = allocated((length, *rows.shape[1:]), rows.dtype)
    source, target = raw(np.ascontiguousarray(rows)).reshape(-1), raw(new).reshape(-1)
    owner: Any = source
    while isinstance(owner, np.ndarray):
        owner = owner.base
    for start in range(0, len(source), HUGE_PAGE_BYTES):
        piece = source[start : start + HUGE_PAGE_BYTES]
        target[start : start + len(piece)] = piece
        if isinstance(owner, mmap.mmap):
            owner.madvise(mmap.MADV_DONTNEED, start, len(piece))
    return new


def raw(array: Any) -> Bytes:
    """View rows as bytes, which NumPy copies many times faster than records."""
    width = array.itemsize * math.prod(array.shape[1:])
    return array.reshape(-1).view(np.uint8).reshape(len(array), width)
