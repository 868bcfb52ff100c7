"""The memory that a job needs, by the rule in docs/performance.md."""

import contextlib
import logging
import os
from pathlib import Path

from operators.settings import CacheSettings
from pipeline.common.units import counted, size_text

PROCESS_BYTES, EDGE_BYTES, PAIR_BYTES = 600 * 2**20, 2 * 2**20, 250
# A part takes a row of its own, unless it is in a run, as it is under --partial on a large disk.
ROW_BYTES, RUN_BYTES, ROWS_BEFORE_RUNS = 250, 100, 200_000
SEGMENT_BYTES = 10**6  # assumed, as the job has read nothing yet
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")

log = logging.getLogger(__name__)


def edge_memory(parts: int, partial: bool) -> int:
    rows = min(parts, ROWS_BEFORE_RUNS) if partial else parts
    return EDGE_BYTES + ROW_BYTES * rows + RUN_BYTES * (parts - rows)


def log_estimate(cache: CacheSettings, processes: int, hosts: int) -> None:
    """Say what the edges need. Of those that no setting names, only one can be counted."""
    if not cache.parts:
        return
    disks = [cache.capacity_of(edge).amount for edge in ("", *cache.edge_capacity)]
    further, *named = (edge_memory(disk // SEGMENT_BYTES, cache.partial) for disk in disks)
    needed = processes * PROCESS_BYTES + (sum(named) or further)
    log.info(
        "with segments of %s, expect about %s of memory for %s, and %s for each further edge of %s",
        *(size_text(SEGMENT_BYTES), size_text(needed), counted(len(named) or 1, "edge")),
        *(size_text(further), size_text(disks[0])),
    )
    if needed > hosts * (available := machine_memory()):
        log.warning(
            "this machine has only %s of memory, which full disks may exceed: "
            'see "Sizing" in docs/performance.md',
            size_text(available),
        )


def machine_memory() -> int:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):  # with no limit, the file says "max"
        return min(memory, int(CONTAINER_LIMIT.read_text()))
    return memory
