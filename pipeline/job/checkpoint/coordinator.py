"""The checkpoint protocol.

Bytewax cuts the flow into epochs of --checkpoint-interval. At the end of one, every operator has
processed the same input and gives a snapshot. Key groups are too large to copy each time, so:

1. An epoch begins. The coordinator, on process 0, asks the `schedule` whether it is to end in a
   checkpoint, and sends the answer to every key group in a `CheckpointBarrier`.
2. The epoch runs. A busy key group writes some of its changes early, to shorten step 4.
3. The epoch ends, and reading pauses. Each reader gives its offsets and its buffer as its snapshot.
   Each sink waits until Kafka, or the disk, has all that it wrote.
4. If the barrier said so, each key group writes its changed blocks to a new file on its own host
   (`delta_chain`). Its snapshot is only the list of its files.
5. Bytewax brings all snapshots to a temporary database on process 0, and polls the readers again.
6. The coordinator copies them into the file `latest` (`store`). Replacing that file is the commit:
   a crash before it goes back to the checkpoint before.
7. The coordinator sends `RetainedFiles` to every process, which deletes its other files.

To resume, the coordinator fills a new database from `latest`, from which Bytewax gives each
operator its snapshot. At the end of the flow, steps 3 to 7 run once more. The module `operators`
calls all this from within the dataflow.
"""

import contextlib
import logging
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from bytewax.recovery import RecoveryConfig

from operators.stream.event_time import EventTimeLogic
from operators.stream.snapshots import Snapshot
from pipeline.errors import HrsError
from pipeline.job.bytewax_internals import (
    EpochCounter,
    RecoveryDatabase,
    Rescale,
    Snapshots,
    check_free_space,
    loaded,
    recovery_without_database,
    size_of,
)
from pipeline.job.checkpoint.blocks import Blocks
from pipeline.job.checkpoint.delta_chain import DeltaChain, DeltaFile
from pipeline.job.checkpoint.disk import disk_errors
from pipeline.job.checkpoint.schedule import CheckpointSchedule, EarlyFlush, PauseTiming
from pipeline.job.checkpoint.store import RetainedFiles, StateFolder
from pipeline.job.config import RunConfig

CHAIN = "chain"  # the only key of a snapshot that lists files

Broadcast = PauseTiming | RetainedFiles  # sent to every process

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CheckpointBarrier:
    """Goes to every key group in each epoch, and says whether to save at its end."""

    job: str
    number: int  # rises with each epoch and each start
    save: bool


class CheckpointCoordinator:
    """Process 0's part: it starts checkpoints and commits them."""

    def __init__(self, state: StateFolder, rescalers: dict[str, Rescale]) -> None:
        self._state = state
        snapshots = state.take_snapshots()
        for step in rescalers.keys() & snapshots.keys():
            snapshots[step] = rescalers[step](snapshots[step])
        self.barrier = CheckpointBarrier(state.job, time.time_ns(), save=False)
        self.retained, self.size = self._files_of(snapshots), 0
        state.arrays.remove_all_but(self.retained)  # half a checkpoint may be what fills the disk
        self.database = RecoveryDatabase(state.checkpoints / "running", snapshots)

    def next_barrier(self, save: bool) -> CheckpointBarrier:
        """Step 1."""
        self.barrier = CheckpointBarrier(self._state.job, self.barrier.number + 1, save)
        return self.barrier

    def commit(self, epoch: EpochCounter | None) -> None:
        """Step 6, for the epoch before this one. With none, for the end of the flow."""
        snapshots = self.database.read(epoch)
        self._state.store(snapshots)
        self.retained, self.size = self._files_of(snapshots), size_of(snapshots)
        self.barrier = replace(self.barrier, save=False)

    def _files_of(self, snapshots: Snapshots) -> RetainedFiles:
        values = (value for stored in snapshots.values() for _, value in loaded(stored))
        files = (file["file"] for s in values if isinstance(s, dict) for file in s.get(CHAIN, ()))
        return RetainedFiles(self._state.job, frozenset(files), self.barrier.number)


class Checkpointer:
    """Every process's part. On process 0 it also drives the coordinator.

    A process other than 0 may have no `state`. It then sends its key groups whole in step 4.
    """

    def __init__(self, config: RunConfig, state: StateFolder | None) -> None:
        self.job, self.enabled = config.job, config.state_folder is not None
        self.schedule = CheckpointSchedule(self.job.process_id, self.job.checkpoint_interval)
        self.rescalers: dict[str, Rescale] = {}  # by step; they fit its state to the processes
        self._state, self._early_flush = state, EarlyFlush(self.job.checkpoint_interval)
        self._coordinator: CheckpointCoordinator | None = None
        self._epoch = EpochCounter()
        self._outbox: list[CheckpointBarrier | Broadcast] = []

    def recovery(self) -> RecoveryConfig | None:
        """Prepare to resume. Call it after the flow is built, and give the result to Bytewax."""
        if self._state:
            Blocks(np.empty(0)).fingerprints()  # or compiling would count as a checkpoint's cost
        if self._state and self.job.process_id == 0:
            with self._disk_errors():
                self._coordinator = CheckpointCoordinator(self._state, self.rescalers)
            return RecoveryConfig(self._coordinator.database.folder)
        return recovery_without_database() if self.enabled else None

    def enter_epoch(self) -> None:
        """Called whenever Bytewax calls the reader. In a new epoch, step 5 is known to be over."""
        if not self._epoch.enter():
            return
        waited = 0.0 if self._epoch.is_first else self.schedule.waited()
        retained = []
        if coordinator := self._coordinator:
            if self._epoch.is_first:
                with self._disk_errors():
                    coordinator.database.unlink()
                retained = [coordinator.retained]
            elif coordinator.barrier.save:
                retained = [self._commit(coordinator, self._epoch)]
        self._outbox = [self.schedule.resume(waited), *retained]

    def end_epoch(self, polled_at: float) -> None:
        """Step 3. Bytewax times the next epoch from the reader's last poll."""
        self.enter_epoch()
        self._epoch.end()
        self.schedule.begin_epoch(polled_at)

    def control_messages(self) -> list[CheckpointBarrier | Broadcast]:
        """Return the messages of steps 7 and 1, once in each epoch."""
        messages, self._outbox = self._outbox, []
        if messages and self._coordinator:
            messages.append(self._coordinator.next_barrier(self.schedule.checkpoint_due()))
        return messages

    def receive(self, message: Broadcast) -> None:
        if isinstance(message, PauseTiming):
            self.schedule.receive(message)
        elif self._state:
            with self._disk_errors():
                self._state.arrays.check_job(message.job)
                self._state.arrays.remove_all_but(message)

    def finish(self) -> None:
        """Call after the flow has ended, to commit the snapshots that its steps gave last."""
        if self._coordinator:
            self.receive(self._commit(self._coordinator, None))

    def check_free_space(self, snapshot: Any) -> None:
        """Call before Bytewax gets a reader's snapshot. Every process may send one as large."""
        if self._coordinator and self._state:
            size = max(self._coordinator.size, size_of(snapshot) * self.job.process_count)
            with self._disk_errors():
                check_free_space(self._state.folder, size)

    def new_chain(self) -> DeltaChain | None:
        return DeltaChain(self._state.arrays.folder) if self._state else None

    def flush_early(
        self,
        step: str,
        logic: EventTimeLogic[Any],
        chain: DeltaChain,
        barrier: CheckpointBarrier,
        rows: int,
    ) -> None:
        """Step 2. Called after a key group has processed `rows` more."""
        self._early_flush.add_rows(chain, rows)
        if self._early_flush.is_due(chain, self.schedule.time_left() if barrier.save else math.inf):
            # The barrier may be the last checkpoint's, whose step 7 deletes files of its number.
            self._write(step, logic, chain, replace(barrier, number=barrier.number + 1), early=True)

    def save(
        self,
        step: str,
        logic: EventTimeLogic[Any],
        chain: DeltaChain | None,
        barrier: CheckpointBarrier | None,
    ) -> Snapshot:
        """Step 4. Returns the key group's snapshot."""
        began = time.monotonic()
        if chain and barrier:
            snapshot = {CHAIN: self._write(step, logic, chain, barrier, early=False)}
        else:
            snapshot = logic.snapshot()
        self.schedule.spent(time.monotonic() - began)
        return snapshot

    def load(self, chain: DeltaChain | None, stored: Snapshot) -> Snapshot:
        """Return a key group's whole state, given what `save` returned."""
        if CHAIN not in stored:
            return stored
        if not (self._state and chain):
            raise HrsError(
                f"process {self.job.process_id} has key groups that are kept in files: give it "
                "--state, with a copy of arrays/ from the state folder of every host"
            )
        with self._disk_errors():
            try:
                return chain.load(stored[CHAIN])
            except FileNotFoundError as error:
                raise HrsError(
                    f"{error.filename} is missing: if the processes or hosts have changed, copy "
                    f"arrays/ from the state folder of every host into {self._state.folder}; "
                    "if not, restore the state from a copy, or give another --state"
                ) from None

    def _write(
        self,
        step: str,
        logic: EventTimeLogic[Any],
        chain: DeltaChain,
        barrier: CheckpointBarrier,
        early: bool,
    ) -> list[DeltaFile]:
        assert self._state
        began, cpu = time.monotonic(), time.thread_time()
        with self._disk_errors():
            name = self._state.arrays.new_name(barrier.job, barrier.number, step)
            files = chain.save(logic.borrowed_snapshot(), name, early)
            check_free_space(self._state.folder, 0)
        seconds = time.monotonic() - began
        self._early_flush.saved(chain, seconds, chain.avoidable_seconds)
        how = "flushed early" if early else "saved"
        cpu = time.thread_time() - cpu
        log.debug("a key group of %s %s in %.3f s, with %.3f s of CPU", step, how, seconds, cpu)
        return files

    def _commit(
        self, coordinator: CheckpointCoordinator, epoch: EpochCounter | None
    ) -> RetainedFiles:
        began = time.monotonic()
        with self._disk_errors():
            coordinator.commit(epoch)
        self.schedule.spent(time.monotonic() - began)
        seconds = self.schedule.saving, self.schedule.waited()
        log.debug("checkpoint complete in %.3f s; reading paused for %.3f s", *seconds)
        return coordinator.retained

    def _disk_errors(self) -> contextlib.AbstractContextManager[None]:
        return disk_errors(self._state.folder) if self._state else contextlib.nullcontext()
