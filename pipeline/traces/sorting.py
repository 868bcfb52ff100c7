"""A stable sort by time in bounded memory: sorted runs in a temporary file, merged on reading."""

import os
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pipeline.errors import HrsError

RUN_ROWS = 500_000
PAGE_ROWS = 16_384
MOST_RUNS = 32  # merging holds up to two pages of each
IN_MEMORY_BYTES = 16 << 20


class Page(NamedTuple):
    first: float
    last: float
    offset: int
    length: int


Run = list[Page]


class SortedRows:
    """Rows that can be read in time order, any number of times. Ties keep their order."""

    def __init__(self, tables: Iterable[pa.Table]) -> None:
        # The file has no name, so nothing is left behind, however the process ends.
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.count = 0
        self._runs: list[Run] = []
        for table in gather(tables, RUN_ROWS):
            self.count += len(table)
            time = table["time"].to_numpy()
            if (time[1:] < time[:-1]).any():
                table = table.take(np.argsort(time, kind="stable"))
            pages = self._write([table])
            if self._runs and self._runs[-1][-1].last <= pages[0].first:
                self._runs[-1] += pages
            else:
                self._runs.append(pages)
        while len(self._runs) > MOST_RUNS:
            groups = [
                self._runs[at : at + MOST_RUNS] for at in range(0, len(self._runs), MOST_RUNS)
            ]
            self._runs = [self._write(self._merge(group)) for group in groups]
        pa.default_memory_pool().release_unused()  # what reading took, which is not needed again

    def __iter__(self) -> Iterator[pa.Table]:
        return self._merge(self._runs)

    def span(self, start: float = -np.inf, end: float = np.inf) -> tuple[float, float]:
        """Return the first and last time of the pages that lie wholly from `start` to `end`."""
        pages = [p for run in self._runs for p in run if start <= p.first and p.last < end]
        firsts, lasts = [page.first for page in pages], [page.last for page in pages]
        return min(firsts, default=np.inf), max(lasts, default=-np.inf)

    def pages(self, wanted: Callable[[Page], bool]) -> Iterator[pa.Table]:
        """Yield some of the pages, in no order."""
        return (self._read(page) for run in self._runs for page in run if wanted(page))

    def _merge(self, runs: list[Run]) -> Iterator[pa.Table]:
        """Load pages in the order of their first rows, and yield what precedes the next page."""
        if len(runs) == 1:
            yield from map(self._read, runs[0])
            return
        waiting = deque(
            sorted((p.first, n, p.offset, p) for n, run in enumerate(runs) for p in run)
        )
        buffered: list[pa.Table] = []
        while waiting:
            # Loading as much as is buffered keeps a row from being sorted many times.
            wanted = max(sum(map(len, buffered)), 1)
            while waiting and wanted > 0:
                _, number, _, page = waiting.popleft()
                table = self._read(page)
                buffered.append(table.append_column("run", pa.array(np.full(len(table), number))))
                wanted -= len(table)
            rows = pa.concat_tables(buffered)
            time, run = rows["time"].to_numpy(), rows["run"].to_numpy()
            order = np.lexsort((run, time))
            next_time, next_run = waiting[0][:2] if waiting else (np.inf, 0)
            ready = np.count_nonzero((time < next_time) | ((time == next_time) & (run <= next_run)))
            yield rows.drop_columns("run").take(order[:ready])
            buffered = [rows.take(order[ready:])]

    def _write(self, tables: Iterable[pa.Table]) -> Run:
        run = []
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        for table in tables:
            for start in range(0, len(table), PAGE_ROWS):
                rows, data = table.slice(start, PAGE_ROWS), pa.BufferOutputStream()
                with pa.ipc.new_stream(data, rows.schema, options=options) as writer:
                    writer.write_table(rows)
                try:
                    offset = self._file.seek(0, os.SEEK_END)
                    length = self._file.write(data.getvalue())
                    self._file.flush()
                except OSError as error:
                    raise HrsError(
                        f"cannot sort the trace in a temporary file: {error.strerror}; "
                        "set TMPDIR to a folder with room"
                    ) from None
                run.append(Page(rows["time"][0].as_py(), rows["time"][-1].as_py(), offset, length))
        return run

    def _read(self, page: Page) -> pa.Table:
        self._file.seek(page.offset)
        options = pa.ipc.IpcReadOptions(use_threads=False)
        return pa.ipc.open_stream(self._file.read(page.length), options=options).read_all()


def gather(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """Regroup tables into ones of exactly `rows` rows, and a last one that may be shorter."""
    buffered: list[pa.Table] = []
    count = 0
    for table in tables:
        buffered.append(table)
        count += len(table)
        while count >= rows:
            joined = pa.concat_tables(buffered)
            yield joined.slice(0, rows)
            buffered, count = [joined.slice(rows)], count - rows
    if count:
        yield pa.concat_tables(buffered)
