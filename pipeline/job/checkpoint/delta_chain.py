"""A key group's state as a chain of files, each with the blocks that changed since the last.

The blocks are divided into stripes, and each file also rewrites the next few stripes whole. Once
all stripes have been rewritten, older files are not needed. So the chain stays short, with no pause
to compact it.

A file is its blocks, zeros up to the end of a page, a pickled index, and that index's length in 8
bytes. The index holds the snapshot without its large arrays, and for each of those its place in the
snapshot, type, shape and the numbers of its blocks in this file. No file is ever changed.
"""

import contextlib
import hashlib
import io
import math
import os
import pickle
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import xxhash

from operators.model.arrays import Flags
from operators.stream.pages import allocated
from operators.stream.snapshots import Snapshot
from pipeline.job.checkpoint.blocks import BLOCK, Blocks, Words
from pipeline.job.checkpoint.disk import BUFFER, DamageError, DirectFile, drop_from_cache

STRIPES = 64  # block n is in stripe n % STRIPES
# Blocks rewritten per changed one. The files hold up to about 1 + 1 / SWEEP times the state.
SWEEP = 0.5
LEAST_SWEPT = 512  # blocks; a small state is quicker to keep in one file
LARGE_ARRAY = 4 * BLOCK

Place = tuple[Any, ...]  # the keys that lead to a value in a snapshot


class DeltaFile(TypedDict):
    file: str
    checksum: str
    swept: int  # the stripes rewritten so far, in this file and all before it


class DeltaChain:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: list[DeltaFile] = []
        self._fingerprints: dict[Place, Words] = {}
        self._early: set[str] = set()  # files that no checkpoint has named
        # How much of the last save an early one could have avoided. Nothing, if the whole state
        # keeps changing.
        self.avoidable_seconds = 0.0

    def save(self, snapshot: Snapshot, name: str, early: bool = False) -> list[DeltaFile]:
        """Write a file, and return the chain. Files that it no longer names may go.

        An `early` file is written between checkpoints, and counts only once one names it.
        """
        arrays: dict[Place, Any] = {}
        outline = _without_arrays(snapshot, (), arrays)
        wanted, overwritten = self._changes(arrays)
        blocks = sum(map(len, wanted.values()))
        share = max(overwritten * SWEEP, LEAST_SWEPT) / max(blocks, 1)
        mostly_new = sum(map(np.count_nonzero, wanted.values())) > 0.75 * blocks
        stripes = STRIPES if mostly_new else min(math.ceil(share * STRIPES), STRIPES)
        first = self._files[-1]["swept"] if self._files else 0
        in_turn = (np.arange(STRIPES) - first) % STRIPES < stripes
        swept = np.tile(in_turn, max(map(len, wanted.values()), default=0) // STRIPES + 1)
        entries, began = [], time.monotonic()
        with contextlib.closing(DirectFile(self._folder / name)) as file:
            for place, array in arrays.items():
                chosen = wanted[place] | swept[: len(wanted[place])]
                _write_blocks(file, Blocks(array), chosen)
                entries.append((place, array.dtype, array.shape, np.packbits(chosen).tobytes()))
            index = pickle.dumps({"outline": outline, "arrays": entries}, protocol=5)
            checksum = file.end_with(index + len(index).to_bytes(8, "little"))
        unchanged = max(1 - overwritten / max(blocks, 1), 0)
        self.avoidable_seconds = (time.monotonic() - began) * unchanged
        entry = DeltaFile(file=name, checksum=checksum, swept=first + stripes)
        self._files = [
            old for old in (*self._files, entry) if old["swept"] > entry["swept"] - STRIPES
        ]
        named = {entry["file"] for entry in self._files}
        for outdated in self._early - named:
            (self._folder / outdated).unlink(missing_ok=True)
        self._early = self._early & named | {name} if early else set()
        return self._files

    def load(self, files: list[DeltaFile]) -> Snapshot:
        """Verify and read a chain. The next `save` adds to it."""
        for entry in files:
            self._check(entry)
        with (self._folder / files[-1]["file"]).open("rb") as file:
            last = _read_index(file)
        arrays = {place: allocated(shape, dtype) for place, dtype, shape, _ in last["arrays"]}
        for entry in files:
            with (self._folder / entry["file"]).open("rb") as file:
                for place, numbers, rows in _read_blocks(file):
                    if place in arrays:
                        Blocks(arrays[place]).copy_in(numbers, rows)
                drop_from_cache(file)
        self._files = files
        self._fingerprints = {place: Blocks(a).fingerprints() for place, a in arrays.items()}
        for (*above, key), array in arrays.items():
            parent = last["outline"]
            for step in above:
                parent = parent[step]
            parent[key] = array
        return last["outline"]

    def _changes(self, arrays: dict[Place, Any]) -> tuple[dict[Place, Flags], int]:
        """Return which blocks are new or changed, and how many stored ones that makes obsolete."""
        before, self._fingerprints = self._fingerprints, {}
        changed, obsolete = {}, sum(map(len, before.values()))
        for place, array in arrays.items():
            new = self._fingerprints[place] = Blocks(array).fingerprints()
            old = before.pop(place, new[:0])[: len(new)]
            changed[place] = np.ones(len(new), bool)
            changed[place][: len(old)] = old != new[: len(old)]
            obsolete -= len(new) - int(np.count_nonzero(changed[place]))
        return changed, obsolete

    def _check(self, entry: DeltaFile) -> None:
        path = self._folder / entry["file"]
        with path.open("rb") as file:
            if hashlib.file_digest(file, xxhash.xxh3_128).hexdigest() != entry["checksum"]:
                raise DamageError(path, "it has changed since it was written")


def _without_arrays(value: Any, place: Place, arrays: dict[Place, Any]) -> Any:
    """Return a snapshot with None for each large array, and put those in `arrays`."""
    if isinstance(value, dict):
        return {key: _without_arrays(part, (*place, key), arrays) for key, part in value.items()}
    if isinstance(value, list):
        return [_without_arrays(part, (*place, key), arrays) for key, part in enumerate(value)]
    if isinstance(value, np.ndarray) and value.nbytes >= LARGE_ARRAY and not value.dtype.hasobject:
        arrays[place] = value
        return None
    return value


def _write_blocks(file: DirectFile, blocks: Blocks, chosen: Flags) -> None:
    numbers = np.flatnonzero(chosen)
    while len(numbers):
        rows = file.room().reshape(-1, BLOCK)[: len(numbers)]
        blocks.copy_out(numbers[: len(rows)], rows)
        file.advance(rows.size)
        numbers = numbers[len(rows) :]


def _read_index(file: io.BufferedReader) -> dict[str, Any]:
    file.seek(-8, os.SEEK_END)
    length = int.from_bytes(file.read(8), "little")
    file.seek(-8 - length, os.SEEK_END)
    return pickle.loads(file.read(length))


def _read_blocks(file: io.BufferedReader) -> Iterator[tuple[Place, Any, Any]]:
    """Yield an array's place, some block numbers and those blocks, in a buffer that is reused."""
    entries, buffer = _read_index(file)["arrays"], np.empty((BUFFER // BLOCK, BLOCK), np.uint8)
    file.seek(0)
    for place, _, _, chosen in entries:
        numbers = np.flatnonzero(np.unpackbits(np.frombuffer(chosen, np.uint8)))
        for start in range(0, len(numbers), len(buffer)):
            some = numbers[start : start + len(buffer)]
            file.readinto(buffer[: len(some)].data)
            yield place, some, buffer[: len(some)]
