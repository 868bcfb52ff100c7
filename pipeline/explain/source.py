"""Reads the messages that an explanation needs, from a run over a trace or from Kafka."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import orjson

from hrs_cache.mirror import CacheMirror
from operators.records import Requests
from operators.settings import CacheSettings, ModelSettings
from pipeline import offline
from pipeline.errors import HrsError
from pipeline.explain.decided import Decided
from pipeline.explain.history import IntensityHistory
from pipeline.flow import Sinks
from pipeline.kafka.settings import KafkaSettings
from pipeline.kafka.tail import tail
from pipeline.messages import Messages, decode_intensities

EDGES_NAMED = 10


class IntensitySource:
    """Collects one edge's messages up to `until`. Without an `edge`, there must be only one.

    `ids` are those that the video in question may have, if there is one.
    """

    def __init__(
        self, edge: str | None, until: float | None, ids: Sequence[str] = (), plot: bool = False
    ) -> None:
        self._edge, self._until, self._ids = edge, math.inf if until is None else until, ids
        self._edges: set[str] = set()
        self.history = IntensityHistory(*(ids if plot else ()))
        self.decided = Decided(ids)
        self.is_requested = False  # by one of its ids, in a trace

    @property
    def edge(self) -> str:
        return min(self._edges) if self._edge is None else self._edge

    def from_trace(
        self, requests: Iterable[Requests], model: ModelSettings, cache: CacheSettings
    ) -> None:
        def until() -> Iterator[Requests]:
            for batch in requests:
                taken = batch[batch.time <= self._until]
                own = taken.video if self._edge is None else taken.video[taken.edge == self._edge]
                self.is_requested |= bool(self._ids) and not {*self._ids}.isdisjoint(own.tolist())
                yield taken
                if len(batch) and batch.time[-1] > self._until:
                    return

        def take(messages: Messages) -> None:
            if self._is_chosen(messages.edge):
                self._read_intensities(messages.values, "the job")

        def follow(messages: Messages) -> None:
            if self._is_chosen(messages.edge):
                for message in map(orjson.loads, messages.values):
                    self.decided.apply(message)

        decisions = offline.CallbackSink(follow) if cache.partial or self._ids else None
        offline.run(until(), Sinks(decisions, offline.CallbackSink(take)), model, cache)
        self._check("the trace")
        self.history.mirror = self.decided.mirror if cache.partial else None

    def from_topic(self, kafka: KafkaSettings) -> None:
        self.from_topics(lambda name, edge: tail(kafka, name, True, edge), kafka.topic)

    def from_topics(
        self,
        read: Callable[[str, str | None], Iterable[list[bytes]]],
        name_of: Callable[[str], str],
    ) -> None:
        """`read` gives a topic's messages to its end, and may leave out those of other edges."""
        for values in read("intensities", self._edge):
            self._read_intensities(values, name_of("intensities"))
        tick = self.history.latest
        if tick and tick.reach is not None:  # the job runs with --partial
            self.history.mirror = CacheMirror()
        if self._ids or self.history.mirror:
            for values in read("decisions", self._edge):
                self._read_decisions(values, name_of("decisions"))
        self._check(name_of("intensities"))

    def _is_chosen(self, edge: str) -> bool:
        self._edges.add(edge)
        return edge == self._edge or (self._edge is None and len(self._edges) == 1)

    def _read_intensities(self, values: list[bytes], place: str) -> None:
        for value in values:
            with _reading(place):
                message = orjson.loads(value)
                wanted = message["type"] == "intensities" and message["time"] < self._until + 1
                tick = decode_intensities(message) if wanted else None
            if tick and self._is_chosen(tick.edge):
                self.history.add(tick)

    def _read_decisions(self, values: list[bytes], place: str) -> None:
        tick, at_tick = self.history.latest, self.history.mirror
        with _reading(place):
            for message in map(orjson.loads, values):
                if message["time"] < self._until + 1 and self._is_chosen(message["edge"]):
                    self.decided.apply(message)
                    if tick and at_tick and message["time"] <= tick.time:
                        at_tick.apply(message)

    def _check(self, place: str) -> None:
        named = ", ".join(map(repr, sorted(self._edges)[:EDGES_NAMED]))
        if self._edge is None and len(self._edges) > 1:
            raise HrsError(f"{place} has several edges, so pick one with --edge: {named}")
        if not (self.history.latest or self.decided.mirror.in_step):
            which = "" if self._edge is None else f" for the edge {self._edge!r}"
            when = " by the time given" if math.isfinite(self._until) else ""
            raise HrsError(
                f"{place} has nothing{which}{when}" + (f"; it has {named}" if named else "")
            )


@contextlib.contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError) as error:
        raise HrsError(f"{place} holds a message that is not the job's: {error!r}") from None
