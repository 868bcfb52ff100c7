"""The job's output on one server. On resuming, a topic is cut back to the last checkpoint."""

import time
from dataclasses import dataclass

from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from pipeline.job.failures import exit_on_error
from pipeline.messages import Messages
from pipeline.serve.topics import LocalTopic

EXPIRY_SECONDS = 60  # between deletions


@dataclass(frozen=True)
class TopicSink(FixedPartitionedSink[Messages, int]):
    """Its state is the id of the last message."""

    topic: LocalTopic
    retention_seconds: float

    def list_parts(self) -> list[str]:
        return ["topic"]

    @exit_on_error()
    def build_part(self, step_id: str, for_part: str, resume_state: int | None) -> "_Writer":
        self.topic.truncate(resume_state or 0)
        return _Writer(self.topic, self.retention_seconds)


class _Writer(StatefulSinkPartition[Messages, int]):
    def __init__(self, topic: LocalTopic, retention_seconds: float) -> None:
        self._topic, self._retention_seconds = topic, retention_seconds
        self._expire_at = 0.0

    @exit_on_error()
    def write_batch(self, items: list[Messages]) -> None:
        self._topic.append([value for messages in items for value in messages.values])
        if time.monotonic() > self._expire_at:
            self._expire_at = time.monotonic() + EXPIRY_SECONDS
            self._topic.expire(self._retention_seconds)

    @exit_on_error()
    def snapshot(self) -> int:
        return self._topic.last_id()

    def close(self) -> None:
        self._topic.close()
