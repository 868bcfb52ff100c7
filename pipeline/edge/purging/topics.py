"""Purges through Kafka: PREFIX.purges carries them, and PREFIX.purged the agents' reports.

They are two topics, so that an edge needs no right with which it could purge the others.
"""

import logging
import queue
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from pipeline.edge.purging.messages import Confirmation, Presence, Purge, PurgeOrder, server_name
from pipeline.errors import HrsError
from pipeline.kafka.admin import Admin
from pipeline.kafka.producer import ReliableProducer
from pipeline.kafka.settings import KafkaSettings
from pipeline.kafka.tail import tail

PURGES, REPORTS = "purges", "purged"
PRESENCE_SECONDS = 3600
RETRY_SECONDS = 60
FLUSH_SECONDS = 2

log = logging.getLogger(__name__)

Message = TypeVar("Message")
_PURGE = msgspec.json.Decoder(Purge)
_REPORT: "msgspec.json.Decoder[Presence | Confirmation]" = msgspec.json.Decoder(
    Presence | Confirmation
)


class _OfEdge(msgspec.Struct):
    edge: str


class KafkaChannel:
    """Implements `PurgeChannel`."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka = kafka

    def send(self, purge: Purge) -> None:
        cluster, topic = Admin(self._kafka), self._kafka.topic(PURGES)
        if not (cluster.partitions(topic) or cluster.partitions(self._kafka.topic("decisions"))):
            raise HrsError(f"there is no topic {topic}, and no job's either: check --topic-prefix")
        _create_topics(self._kafka)
        producer = ReliableProducer(self._kafka)
        producer.send(topic, [msgspec.json.encode(purge)], [PURGES])
        producer.confirm()

    def edges(self) -> set[str]:
        if not Admin(self._kafka).partitions(self._kafka.topic("decisions")):
            return set()
        decoder, batches = msgspec.json.Decoder(_OfEdge), tail(self._kafka, "decisions", True)
        return {decision.edge for values in batches for decision in _decoded(values, decoder)}

    def reports(self) -> Iterator[list[Presence | Confirmation]]:
        for values in tail(self._kafka, REPORTS):
            if (reports := _decoded(values, _REPORT)) or not values:
                yield reports


class KafkaInbox:
    """Implements `PurgeInbox`. An agent that lacks the rights to these topics works without."""

    def __init__(self, kafka: KafkaSettings, edge: str, agent_dir: Path) -> None:
        self._kafka, self._edge, self._server = kafka, edge, server_name(agent_dir)
        self._read: queue.SimpleQueue[tuple[Purge | Confirmation, bool]] = queue.SimpleQueue()
        self._unsent: queue.SimpleQueue[Confirmation | None] = queue.SimpleQueue()
        self._behind_shield: dict[str, Purge] = {}  # by id
        self._confirmed: dict[str, list[tuple[Confirmation, bool]]] = defaultdict(list)  # likewise
        self._stop = threading.Event()
        self._sender: threading.Thread | None = None
        self._reads_reports = False

    def poll(self) -> list[PurgeOrder]:
        if self._sender is None:
            self._sender = self._start(self._send)
            self._start(lambda: self._follow(PURGES, _PURGE))
        orders = []
        while not self._read.empty():
            message, is_live = self._read.get()
            if isinstance(message, Confirmation):
                self._confirmed[message.id].append((message, is_live))
                if purge := self._behind_shield.get(message.id):
                    orders += self._after_shield(purge, [(message, is_live)])
            elif message.is_for(self._edge) and self._edge in message.shield_of:
                self._behind_shield[message.id] = message
                orders += self._after_shield(message, self._confirmed[message.id])
                if not self._reads_reports:
                    self._reads_reports = True
                    self._start(lambda: self._follow(REPORTS, _REPORT))
            elif message.is_for(self._edge):
                orders.append(PurgeOrder(message, message.time, is_live))
        return orders

    def confirm(self, confirmation: Confirmation) -> None:
        self._unsent.put(confirmation)

    def close(self) -> None:
        self._unsent.put(None)
        if self._sender:
            self._sender.join(FLUSH_SECONDS)
        self._stop.set()

    def _after_shield(
        self, purge: Purge, confirmed: list[tuple[Confirmation, bool]]
    ) -> list[PurgeOrder]:
        return [
            PurgeOrder(purge, confirmation.time, is_live, confirmation.server)
            for confirmation, is_live in confirmed
            if confirmation.edge == purge.shield_of[self._edge]
        ]

    def _follow(self, topic: str, decoder: "msgspec.json.Decoder[Message]") -> None:
        is_live = False
        _create_topics(self._kafka)
        for values in tail(self._kafka, topic):
            if self._stop.is_set():
                return
            is_live |= not values
            for message in _decoded(values, decoder):
                if isinstance(message, Purge | Confirmation):
                    self._read.put((message, is_live))

    def _send(self) -> None:
        _create_topics(self._kafka)
        producer, presence_at = ReliableProducer(self._kafka), 0.0
        while True:
            report: Presence | Confirmation | None
            if (wait := presence_at - time.monotonic()) <= 0:
                report = Presence(edge=self._edge, server=self._server, time=time.time())
                presence_at = time.monotonic() + PRESENCE_SECONDS
            else:
                try:
                    report = self._unsent.get(timeout=wait)
                except queue.Empty:
                    continue
            if report is None:
                return
            producer.send(self._kafka.topic(REPORTS), [msgspec.json.encode(report)], [self._edge])
            producer.confirm()

    def _start(self, work: Callable[[], None]) -> threading.Thread:
        def keep_trying() -> None:
            last = None
            while not self._stop.is_set():
                try:
                    return work()
                except HrsError as error:
                    if str(error) != last:
                        log.warning("`hrs purge` does not work through Kafka: %s", error)
                    last = str(error)
                    self._stop.wait(RETRY_SECONDS)
            return None

        thread = threading.Thread(target=keep_trying, daemon=True)
        thread.start()
        return thread


def _create_topics(kafka: KafkaSettings) -> None:
    Admin(kafka).create_missing([kafka.topic(PURGES), kafka.topic(REPORTS)], 1)


def _decoded(values: list[bytes], decoder: "msgspec.json.Decoder[Message]") -> list[Message]:
    messages = []
    for value in values:
        try:
            messages.append(decoder.decode(value))
        except (ValueError, RecursionError) as error:
            log.warning("skipped a message: %r: %r", str(error), value[:80])
    return messages
