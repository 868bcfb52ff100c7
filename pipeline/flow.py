"""The dataflow.

source ─┬─ by video ─ intensity ─ by edge ─ ranked cache ─┬─ decisions
        │             Φ Ψ Γ N, silences,    edge refits,  ├─ intensities
        └─ rejected   video refits          admit, evict, └─ reports
                                            measuring
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import itemgetter
from types import UnionType
from typing import Any, Protocol

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream
from bytewax.inputs import Source
from bytewax.outputs import Sink

from operators.edges.operator import RankedCacheLogic
from operators.edges.output.decisions import (
    ChangeBatch,
    EdgeContents,
    NegativeEvents,
    Tick,
    TopVideos,
)
from operators.edges.output.savings import OriginTraffic
from operators.edges.output.shields import with_tier_fetches
from operators.edges.output.suspension import Suspension
from operators.records import EdgeTotals, FoldedCount, Refit, Rejected
from operators.settings import CacheSettings, ModelSettings
from operators.stream.key_groups import KeyGroupBatch, by_edge, by_video
from operators.stream.requests import SourceBatch
from operators.trained import TrainedModel
from operators.videos.operator import IntensityLogic
from pipeline.messages import Messages, encode

EDGE_STEP = "ranked_cache"

Keyed = Stream[tuple[str, Any]]
Report = EdgeTotals | Refit | FoldedCount | TopVideos | OriginTraffic
Builder = Callable[[Any], op.StatefulBatchLogic[Any, Any, Any]]


class Steps(Protocol):
    """Bytewax's stateful operators, or wrappers that add the job's own checkpoints to them."""

    def input(self, step_id: str, flow: Dataflow, source: Source[Any]) -> Stream[Any]: ...

    def stateful_batch(self, step_id: str, up: Stream[Any], builder: Builder) -> Stream[Any]: ...


@dataclass(frozen=True)
class Sinks:
    """Where the flow's outputs go. Items are (key, value), so a sink may be partitioned."""

    decisions: Sink[tuple[str, Messages]] | None
    intensities: Sink[tuple[str, Messages]] | None = None
    rejected: Sink[tuple[str, Rejected]] | None = None
    reports: Sink[tuple[str, Report]] | None = None


def build_flow(
    source: Source[SourceBatch] | Callable[[Dataflow], Stream[SourceBatch]],
    sinks: Sinks,
    model: ModelSettings,
    cache: CacheSettings,
    trained: TrainedModel | None = None,
    steps: Steps = op,
) -> Dataflow:
    """Wire the operators. Stored state is filed under the step ids, so they must not change."""
    flow, groups, timer = Dataflow("hrs"), model.key_groups, time.perf_counter
    batches = source(flow) if callable(source) else steps.input("requests", flow, source)

    requests = op.flat_map("by_video", batches, partial(by_video, groups=groups))
    videos = steps.stateful_batch(
        "intensity",
        requests,
        partial(IntensityLogic, model, cache, trained, timer),
    )
    updates = op.flat_map(
        "by_edge",
        _only("updates", videos, KeyGroupBatch),
        lambda item: by_edge(with_tier_fetches(item[1], cache), groups),
    )
    edges = steps.stateful_batch(
        EDGE_STEP,
        updates,
        partial(
            RankedCacheLogic, model, cache, trained, timer, intensities=bool(sinks.intensities)
        ),
    )

    if sinks.decisions:
        decided = _encoded("decided", edges, ChangeBatch | EdgeContents | Suspension)
        op.output("decisions", decided, sinks.decisions)
    if sinks.intensities:
        ticked = _encoded("ticked", edges, Tick | NegativeEvents)
        op.output("intensities", ticked, sinks.intensities)
    if sinks.rejected:
        unusable = op.flat_map(
            "unusable", batches, lambda b: [(str(b.reader), r) for r in b.rejected]
        )
        op.output("rejected", unusable, sinks.rejected)
    if sinks.reports:
        reported = _only("reported", op.merge("both", videos, edges), Report)
        op.output("reports", reported, sinks.reports)
    return flow


def _only(step: str, stream: Keyed, kind: type | UnionType) -> Keyed:
    """Keep the values of one kind."""
    return op.flat_map_batch(
        step, stream, lambda items: [i for i in items if isinstance(i[1], kind)]
    )


def _encoded(step: str, stream: Keyed, kind: type | UnionType) -> Keyed:
    """Encode the values of one kind as messages, in order within each key group."""

    def encode_all(items: list[tuple[str, Any]]) -> list[tuple[str, Messages]]:
        groups = groupby((item for item in items if isinstance(item[1], kind)), itemgetter(0))
        return [(key, m) for key, own in groups for m in encode(value for _, value in own)]

    return op.flat_map_batch(step, stream, encode_all)
