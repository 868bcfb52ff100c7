"""Mirrors kept up to date from Kafka, for `hrs follow` and `hrs edge`."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from hrs_cache.decisions import parse_all
from pipeline.edge.mirror import CacheMirror, Update
from pipeline.kafka.settings import KafkaSettings
from pipeline.kafka.tail import tail

log = logging.getLogger(__name__)


class Follower:
    """Reads the decisions of one edge, or of all, from the start of their topic."""

    def __init__(self, kafka: KafkaSettings, edge: str | None = None) -> None:
        self.mirrors: dict[str, CacheMirror] = defaultdict(CacheMirror)
        self._kafka, self._edge = kafka, edge
        self._waiting: set[str] = set()

    def read(self, until_end: bool = False) -> Iterator[tuple[dict[str, Any], Update] | None]:
        """Yield each message with what it changed, and None whenever all has been read for now."""
        for values in tail(self._kafka, "decisions", until_end, self._edge):
            if not values:
                yield None
            for message in parse_all(values):
                if self._edge in (None, message["edge"]):
                    yield message, self._apply(message)

    def _apply(self, message: dict[str, Any]) -> Update:
        edge = message["edge"]
        mirror = self.mirrors[edge]
        update = mirror.apply(message)
        if mirror.in_step and edge in self._waiting:
            self._waiting.remove(edge)
            log.info("edge %r is in step as of change %d", edge, mirror.seq)
        elif not mirror.in_step and edge not in self._waiting and message["type"] == "change":
            self._waiting.add(edge)
            log.warning(
                "edge %r: change %d does not follow on change %d; the cache is unknown until the "
                "next contents",
                *(edge, message["seq"], mirror.seq),
            )
        return update
