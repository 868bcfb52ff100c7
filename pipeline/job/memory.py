"""Settings of the allocator and the garbage collector, for a process that works in batches."""

import contextlib
import ctypes
import gc

# More than a chunk of Kafka messages, which would otherwise set the collector off many times.
GC_ALLOCATIONS = 20_000
# By glibc's numbers: M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, at its own highest value.
MALLOC_OPTIONS = {-1: 256 << 20, -2: 64 << 20, -3: 32 << 20}


def tune_memory() -> None:
    """Keep a batch's freed memory for the next, which would have to fault all of it in again."""
    gc.set_threshold(GC_ALLOCATIONS)
    with contextlib.suppress(AttributeError):  # not every C library has it
        for option, value in MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)
