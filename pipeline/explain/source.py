"""Reads the messages that an explanation needs, from a run over a trace or from Kafka."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import orjson

from hrs_cache.mirror import CacheMirror
from operators.records import Requests
from operators.settings import CacheSettings, ModelSettings
from pipeline import offline
from pipeline.errors import HrsError
from pipeline.explain.history import IntensityHistory
from pipeline.flow import Sinks
from pipeline.kafka.settings import KafkaSettings
from pipeline.kafka.tail import tail
from pipeline.messages import Messages, decode_intensities

EDGES_NAMED = 10


class IntensitySource:
    """Collects one edge's messages up to `until`. Without an `edge`, there must be only one."""

    def __init__(self, edge: str | None, until: float | None, followed: str | None) -> None:
        self._edge, self._until = edge, math.inf if until is None else until
        self._histories = defaultdict[str, IntensityHistory](lambda: IntensityHistory(followed))
        self._edges: set[str] = set()

    def from_trace(
        self, requests: Iterable[Requests], model: ModelSettings, cache: CacheSettings
    ) -> IntensityHistory:
        def until() -> Iterator[Requests]:
            for batch in requests:
                yield batch[batch.time <= self._until]
                if len(batch) and batch.time[-1] > self._until:
                    return

        def take(messages: Messages) -> None:
            self._edges.add(messages.edge)
            if self._edge in (None, messages.edge):
                self._read(messages.values, "the job")

        def follow(messages: Messages) -> None:
            if self._edge in (None, messages.edge):
                _apply(messages.values, mirrors[messages.edge], math.inf, "the job")

        mirrors: dict[str, CacheMirror] = defaultdict(CacheMirror)
        decisions = offline.CallbackSink(follow) if cache.partial else None
        offline.run(until(), Sinks(decisions, offline.CallbackSink(take)), model, cache)
        history = self._history("the trace")
        history.mirror = mirrors.get(history.latest.edge)
        return history

    def from_topic(self, kafka: KafkaSettings) -> IntensityHistory:
        return self.from_topics(lambda name, edge: tail(kafka, name, True, edge), kafka.topic)

    def from_topics(
        self,
        read: Callable[[str, str | None], Iterable[list[bytes]]],
        name_of: Callable[[str], str],
    ) -> IntensityHistory:
        """`read` gives a topic's messages to its end, and may leave out those of other edges."""
        topic = name_of("intensities")
        for values in read("intensities", self._edge):
            self._read(values, topic)
        history = self._history(topic)
        if (tick := history.latest).reach is not None:  # the job runs with --partial
            history.mirror = CacheMirror()
            for values in read("decisions", tick.edge):
                _apply(values, history.mirror, tick.time, name_of("decisions"))
        return history

    def _read(self, values: list[bytes], place: str) -> None:
        for value in values:
            with _reading(place):
                message = orjson.loads(value)
                wanted = message["type"] == "intensities" and message["time"] < self._until + 1
                tick = decode_intensities(message) if wanted else None
            if tick:
                self._edges.add(tick.edge)
                if self._edge is not None or len(self._edges) == 1:
                    self._histories[tick.edge].add(tick)

    def _history(self, place: str) -> IntensityHistory:
        named = ", ".join(map(repr, sorted(self._edges)[:EDGES_NAMED]))
        if self._edge is None and len(self._edges) > 1:
            raise HrsError(f"{place} has several edges, so pick one with --edge: {named}")
        if not self._histories:
            which = "" if self._edge is None else f" for the edge {self._edge!r}"
            when = " by the time given" if math.isfinite(self._until) else ""
            raise HrsError(
                f"{place} has nothing{which}{when}" + (f"; it has {named}" if named else "")
            )
        return next(iter(self._histories.values()))


def _apply(decisions: list[bytes], mirror: CacheMirror, until: float, place: str) -> None:
    with _reading(place):
        for message in map(orjson.loads, decisions):
            if message["time"] <= until:
                mirror.apply(message)


@contextlib.contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError) as error:
        raise HrsError(f"{place} holds a message that is not the job's: {error!r}") from None
