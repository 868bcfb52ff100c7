"""Where decisions come from, and the mirrors that they keep up to date."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Literal, Protocol

import msgspec

from hrs_cache import CacheMirror, Update
from hrs_cache.decisions import Change, Contents, read_decision
from pipeline.kafka.settings import KafkaSettings
from pipeline.kafka.tail import tail

log = logging.getLogger(__name__)


class SuspendMessage(msgspec.Struct):
    """Asks an edge's agent to remove nothing until an event time. The latest one counts."""

    v: Literal[1]
    edge: str
    time: float
    until: float
    reason: str = ""

    def lasts_at(self, event_time: float) -> bool:
        return self.until > max(event_time, self.time)


Message = Change | Contents | SuspendMessage


class DecisionSource(Protocol):
    kind: str  # such as "Kafka"
    name: str  # such as the topic's

    def read(self, edge: str | None, until_end: bool) -> Iterator[list[bytes]]:
        """Yield batches of JSON messages in order, from the oldest that is kept.

        An empty batch means that the history has been read. From then on one follows each poll,
        unless `until_end` stops there. Messages for other edges than `edge` may be left out.
        """


class KafkaDecisions:
    """Implements `DecisionSource` with the topic PREFIX.decisions."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self.kind, self.name, self._kafka = "Kafka", kafka.topic("decisions"), kafka

    def read(self, edge: str | None, until_end: bool) -> Iterator[list[bytes]]:
        return tail(self._kafka, "decisions", until_end, edge)


class DecisionConsumer:
    """Reads the decisions of one edge, or of all, from the start of their source."""

    def __init__(self, source: DecisionSource, edge: str | None = None) -> None:
        self.mirrors: dict[str, CacheMirror] = defaultdict(CacheMirror)
        self._source, self._edge = source, edge
        self._waiting: set[str] = set()

    def read(self, until_end: bool = False) -> Iterator[tuple[dict[str, Any], Update] | None]:
        """Yield each decision with what it changed, and None whenever all has been read for now."""
        for item in self.messages(until_end):
            if item is None:
                yield None
            elif not isinstance(item[1], SuspendMessage):
                yield item[0], self.apply(item[1])

    def messages(self, until_end: bool = False) -> Iterator[tuple[dict[str, Any], Message] | None]:
        """Like `read`, but yield each message as JSON and checked, and leave the mirrors alone."""
        for values in self._source.read(self._edge, until_end):
            if not values:
                yield None
            for value in values:
                message, decision = _parse(value)
                if decision and self._edge in (None, decision.edge):
                    yield message, decision

    def apply(self, decision: Change | Contents) -> Update:
        edge = decision.edge
        mirror = self.mirrors[edge]
        update = mirror.apply_checked(decision)
        if mirror.in_step and edge in self._waiting:
            self._waiting.remove(edge)
            log.info("edge %r is in step as of change %d", edge, mirror.seq)
        elif not mirror.in_step and edge not in self._waiting and isinstance(decision, Change):
            self._waiting.add(edge)
            log.warning(
                "edge %r: change %d does not follow on change %d; the cache is unknown until the "
                "next contents",
                *(edge, decision.seq, mirror.seq),
            )
        return update


def _parse(value: bytes) -> tuple[dict[str, Any], Message | None]:
    """Parse and check a message. A malformed one is logged, and then shows as a gap."""
    try:
        message = msgspec.json.decode(value)
        decision = read_decision(message)
        if decision is None and message["type"] == "suspend":
            return message, msgspec.convert(message, SuspendMessage)
        return message, decision
    except (ValueError, RecursionError) as error:
        log.warning("skipped a message that is no decision: %r: %r", str(error), value[:80])
        return {}, None
