"""Process 0's part in checkpoints: it orders them, and completes them."""

import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pipeline.job.checkpoints.array_files import Needed
from pipeline.job.checkpoints.database import (
    FIRST_EPOCH,
    Database,
    Snapshots,
    need_room_for,
    size_of,
)
from pipeline.job.state import State

CHAIN = "chain"  # the one key of a snapshot that is kept in files
NOTHING = pickle.dumps(None)

Rearrange = Callable[[dict[str, bytes]], dict[str, bytes]]


@dataclass(frozen=True)
class Order:
    """Goes to every key group in each epoch, and says whether to save at its end."""

    job: str
    stamp: int
    save: bool


class Keeper:
    def __init__(self, state: State, rearrangers: dict[str, Rearrange]) -> None:
        """`rearrangers` fit a step's snapshots to the number of processes."""
        self._state = state
        snapshots = state.take_snapshots()
        for step, rearrange in rearrangers.items():
            if step in snapshots:
                snapshots[step] = rearrange(snapshots[step])
        self._order = Order(state.job, time.time_ns(), save=False)
        self._needed, self._size = self._needed_by(snapshots), 0
        state.arrays.remove_all_but(self._needed)  # half a checkpoint may be what fills the disk
        self._database = Database(state.checkpoints / "running", snapshots)

    @property
    def database(self) -> Path:
        return self._database.folder

    def order(self, save: bool) -> Order:
        self._order = Order(self._state.job, self._order.stamp + 1, save)
        return self._order

    def reach(self, epoch: int) -> Needed | None:
        """Act on the end of the epoch before. Return which files are needed, if that is news."""
        if epoch == FIRST_EPOCH:
            self._database.hide()
            return self._needed
        return self.complete(epoch) if self._order.save else None

    def complete(self, before: float) -> Needed:
        snapshots = {
            step: kept
            for step, keys in self._database.read(before).items()
            if (kept := {key: snapshot for key, snapshot in keys.items() if snapshot != NOTHING})
        }
        self._state.store(snapshots)
        self._needed, self._size = self._needed_by(snapshots), size_of(snapshots)
        self._order = Order(self._state.job, self._order.stamp, save=False)
        return self._needed

    def check_room(self, coming: int = 0) -> None:
        need_room_for(self._state.folder, max(self._size, coming))

    def _needed_by(self, snapshots: Snapshots) -> Needed:
        loaded = (pickle.loads(s) for keys in snapshots.values() for s in keys.values())
        files = (link["file"] for s in loaded if isinstance(s, dict) for link in s.get(CHAIN, ()))
        return Needed(self._state.job, frozenset(files), self._order.stamp)
