"""Wrappers of Bytewax's input and stateful operator, which run the protocol of `coordinator`."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, cast

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream
from bytewax.inputs import FixedPartitionedSource, Source, StatefulSourcePartition

from operators.stream.event_time import EventTimeLogic
from operators.stream.snapshots import Snapshot
from pipeline.flow import Builder
from pipeline.job.bytewax_internals import (
    ClusterTuning,
    Pickled,
    ProcessSink,
    group_of,
    placed_key,
    rescaled,
    stored_step_id,
)
from pipeline.job.checkpoint.coordinator import CHAIN, Broadcast, CheckpointBarrier, Checkpointer
from pipeline.job.failures import exit_on_error


class CheckpointedSteps:
    """The flow's `Steps`. By step, `assignment` may name the process of each key group.

    In other steps the processes take the key groups in turn.
    """

    def __init__(
        self, checkpointer: Checkpointer, key_groups: int, assignment: Mapping[str, Sequence[int]]
    ) -> None:
        self._checkpointer, self._groups, self._assignment = checkpointer, key_groups, assignment

    def input(self, step_id: str, flow: Dataflow, source: Source[Any]) -> Stream[Any]:
        """Add the source, and split off the control messages that are sent along with its items."""
        checkpointer, job, self._flow = self._checkpointer, self._checkpointer.job, flow.flow_id
        if rescale := getattr(source, "rescale", None):
            checkpointer.rescalers[stored_step_id(self._flow, step_id)] = partial(rescaled, rescale)
        inner = cast(FixedPartitionedSource[Any, Any], source)
        items = op.input(step_id, flow, _CheckpointedSource(inner, checkpointer))
        control = op.branch(
            "is_control", items, lambda item: isinstance(item, CheckpointBarrier | Broadcast)
        )
        barriers = op.branch(
            "is_barrier", control.trues, lambda item: isinstance(item, CheckpointBarrier)
        )
        self._barriers = op.flat_map("to_groups", barriers.trues, partial(_to_all, self._groups))
        copies = op.flat_map("to_processes", barriers.falses, partial(_to_all, job.process_count))
        receive = exit_on_error()(checkpointer.receive)
        sink = ProcessSink(job.process_id, receive, ClusterTuning(job.addresses))
        op.output("broadcasts", copies, sink)
        return control.falses

    def stateful_batch(self, step_id: str, up: Stream[Any], builder: Builder) -> Stream[Any]:
        """Add a step whose input `up` is keyed by the number of a key group."""
        checkpointer, count = self._checkpointer, self._checkpointer.job.process_count
        processes = self._assignment.get(step_id) or [g % count for g in range(self._groups)]
        place = partial(_place, [placed_key(g, p, count) for g, p in enumerate(processes)])
        step = stored_step_id(self._flow, step_id)
        checkpointer.rescalers[step] = lambda stored: dict(place(stored.items()))
        both = op.merge(f"{step_id}_and_barriers", self._barriers, up)
        is_remote = [process != checkpointer.job.process_id for process in processes]
        placed = op.flat_map_batch(
            f"{step_id}_placed", both, lambda items: place(_for_sending(is_remote, items))
        )
        return op.stateful_batch(
            step_id, placed, partial(_CheckpointedGroup, checkpointer, step_id, builder)
        )


def _place(keys: list[str], items: Iterable[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return [(keys[group_of(key)], value) for key, value in items]


def _for_sending(is_remote: list[bool], items: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return [(key, Pickled(item) if is_remote[group_of(key)] else item) for key, item in items]


def _to_all(count: int, item: Any) -> list[tuple[str, Any]]:
    return [(str(key), item) for key in range(count)]


@dataclass(frozen=True)
class _CheckpointedSource(FixedPartitionedSource[Any, Any]):
    inner: FixedPartitionedSource[Any, Any]
    checkpointer: Checkpointer

    def list_parts(self) -> list[str]:
        return self.inner.list_parts()

    def build_part(self, step_id: str, for_part: str, resume_state: Any) -> "_CheckpointedReader":
        reader = self.inner.build_part(step_id, for_part, resume_state)
        return _CheckpointedReader(reader, self.checkpointer)


class _CheckpointedReader(StatefulSourcePartition[Any, Any]):
    """Tells the checkpointer when epochs begin and end, and sends its control messages."""

    def __init__(
        self, inner: StatefulSourcePartition[Any, Any], checkpointer: Checkpointer
    ) -> None:
        self._inner, self._checkpointer = inner, checkpointer
        self._ended = False
        self._polled_at = time.monotonic()

    def next_batch(self) -> list[Any]:
        if self._ended:
            raise StopIteration
        self._polled_at = time.monotonic()
        with exit_on_error():
            self._checkpointer.enter_epoch()
        if pause := self._checkpointer.schedule.pause():
            time.sleep(pause)
        items: list[Any] = self._checkpointer.control_messages()
        try:
            items += self._inner.next_batch()
        except StopIteration:
            self._ended = True  # raised at the next call, so that the control messages go out
        return items

    def next_awake(self) -> datetime | None:
        return self._inner.next_awake()

    @exit_on_error()
    def snapshot(self) -> Any:
        self._checkpointer.end_epoch(self._polled_at)
        snapshot = self._inner.snapshot()
        self._checkpointer.check_free_space(snapshot)
        return snapshot

    def close(self) -> None:
        self._inner.close()


class _CheckpointedGroup(op.StatefulBatchLogic[Any, Any, Snapshot | None]):
    """A key group's logic. It is saved when a barrier says so, and at the end of the flow."""

    @exit_on_error()
    def __init__(
        self, checkpointer: Checkpointer, step: str, builder: Builder, stored: Snapshot | None
    ) -> None:
        self._checkpointer, self._step = checkpointer, step
        self._chain = checkpointer.new_chain()
        resume = checkpointer.load(self._chain, stored) if stored else None
        self._logic = cast(EventTimeLogic[Any], builder(resume))
        self._saved = stored if stored and CHAIN in stored else None  # until the next batch
        self._barrier: CheckpointBarrier | None = None
        self._due = self._ended = False

    def on_batch(self, values: list[Any]) -> tuple[Iterable[Any], bool]:
        for barrier in (value for value in values if isinstance(value, CheckpointBarrier)):
            self._barrier, self._due = barrier, barrier.save
        if not (batches := [value for value in values if not isinstance(value, CheckpointBarrier)]):
            return (), self.RETAIN
        self._saved = None
        outputs, _ = self._logic.on_batch(batches)
        if self._chain and self._barrier:
            rows = sum(len(columns) for batch in batches for columns in batch.rows)
            with exit_on_error():
                self._checkpointer.flush_early(
                    self._step, self._logic, self._chain, self._barrier, rows
                )
        return outputs, self.RETAIN

    def on_eof(self) -> tuple[Iterable[Any], bool]:
        self._ended = True
        return (), self.RETAIN

    @exit_on_error()
    def snapshot(self) -> Snapshot | None:
        due, self._due = self._due or self._ended, False
        if not (due and self._checkpointer.enabled):
            return None
        snapshot = self._saved or self._checkpointer.save(
            self._step, self._logic, self._chain, self._barrier
        )
        self._saved = snapshot if CHAIN in snapshot else None
        return snapshot
