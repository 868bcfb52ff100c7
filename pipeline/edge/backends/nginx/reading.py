"""Reads cache files into items. A million take a minute, so several processes share the work."""

import itertools
import multiprocessing
import signal
from collections import deque
from collections.abc import Iterable, Iterator
from multiprocessing.pool import AsyncResult
from pathlib import Path
from typing import NamedTuple

from pipeline.edge.backends.nginx.entries import is_stub, read_entry
from pipeline.edge.backends.nginx.variants import md5
from pipeline.errors import HrsError
from pipeline.urls.cache_keys import KeyParser

BATCH = 5000
PROCESSES = 4  # more than there may be cores, as a cold disk keeps them waiting


class ScanResult(NamedTuple):
    items: list[tuple]  # the fields of each CacheItem: plain tuples pass between processes faster
    stubs: list[str]
    other_key: bytes | None  # one that fits no video


def read_all(
    root: Path, keys: KeyParser, names: Iterable[str], zone: int = 0
) -> Iterator[ScanResult]:
    rest = iter(names)
    batches = iter(lambda: list(itertools.islice(rest, BATCH)), [])
    yield read_some(root, keys, next(batches, []), zone)
    if second := next(batches, None):
        ignore_ctrl_c = (signal.SIGINT, signal.SIG_IGN)  # the agent handles it
        context = multiprocessing.get_context("spawn")
        with context.Pool(PROCESSES, signal.signal, ignore_ctrl_c) as pool:
            pending: deque[AsyncResult[ScanResult]] = deque()
            for batch in itertools.chain([second], batches):
                pending.append(pool.apply_async(read_some, (root, keys, batch, zone)))
                if len(pending) > PROCESSES:
                    yield pending.popleft().get()
            yield from (result.get() for result in pending)


def read_some(root: Path, keys: KeyParser, names: list[str], zone: int) -> ScanResult:
    """Leaves out the files that have gone."""
    items, stubs, other_key, folder = [], [], None, f"{root}/"
    for name in names:
        try:
            entry = read_entry(folder + name)
        except PermissionError:
            raise HrsError(
                f"cannot read {folder}{name}: run the agent as the user of nginx's workers"
            ) from None
        if entry and is_stub(entry):
            stubs.append(name)
        elif entry:
            video, part, sliced = keys.read(entry.key)
            other_key, status = other_key if video else entry.key, entry.status
            size, stored, inode = status.st_size, status.st_mtime, status.st_ino
            key = entry.key if video and name.endswith(md5(entry.key).hex()) else None
            items.append((name, video, size, stored, inode, sliced, None, part, zone, None, key))
    return ScanResult(items, stubs, other_key)
