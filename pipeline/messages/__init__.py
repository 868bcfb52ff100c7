"""Decisions and intensities as JSON. docs/messages.md is the contract."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from operators.edges.output.decisions import ChangeBatch, EdgeContents, NegativeEvents, Tick
from operators.edges.output.suspension import Suspension
from pipeline.messages.decisions import encode_changes, encode_contents, encode_suspension
from pipeline.messages.intensities import decode_intensities, encode_negative_events, encode_tick

__all__ = ["Messages", "decode_intensities", "encode"]

_ENCODERS: dict[type, Any] = {
    ChangeBatch: encode_changes,
    EdgeContents: encode_contents,
    Suspension: encode_suspension,
    Tick: encode_tick,
    NegativeEvents: encode_negative_events,
}


@dataclass(frozen=True)
class Messages:
    """JSON messages in order, all with one Kafka key."""

    edge: str
    values: list[bytes]


def encode(
    records: Iterable[ChangeBatch | EdgeContents | Suspension | Tick | NegativeEvents],
) -> list[Messages]:
    """Return the messages of each edge that the records tell of."""
    by_edge: dict[str, list[bytes]] = defaultdict(list)
    for record in records:
        for edge, values in _ENCODERS[type(record)](record):
            by_edge[edge] += values
    return [Messages(edge, values) for edge, values in by_edge.items()]
