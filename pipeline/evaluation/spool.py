"""Batches kept in a temporary file, so that a long trace can be replayed without filling memory."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Generic, TypeVar

from pipeline.errors import HrsError

Batch = TypeVar("Batch")


class Spool(Generic[Batch]):
    """The file has no name, and forked processes can read it side by side."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._ends = [0]
        for batch in batches:
            try:
                pickle.dump(batch, self._file, pickle.HIGHEST_PROTOCOL)
                self._file.flush()
            except OSError as error:
                raise HrsError(
                    f"cannot keep the trace in {tempfile.gettempdir()}: {error.strerror}. "
                    "Name another folder with TMPDIR"
                ) from None
            self._ends.append(self._file.tell())

    def __iter__(self) -> Iterator[Batch]:
        for start, end in pairwise(self._ends):
            yield pickle.loads(os.pread(self._file.fileno(), end - start, start))
