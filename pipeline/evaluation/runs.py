"""Run one policy at every edge and capacity, and time it."""

import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import orjson

from operators.records import Requests
from operators.settings import CacheSettings, ModelSettings
from pipeline import offline
from pipeline.evaluation.decision_log import DecisionCollector, DecisionLog
from pipeline.evaluation.driven_cache import play_driven
from pipeline.evaluation.edge_trace import EdgeTrace
from pipeline.evaluation.ideal_cache import play_ideal
from pipeline.evaluation.outcome import Baseline, CannotRunError, Outcome, PolicyOptions
from pipeline.evaluation.registry import POLICIES
from pipeline.evaluation.workload import Workload
from pipeline.flow import Sinks

OnRows = Callable[[int], None]  # called with the number of rows done since the last call


@dataclass(frozen=True)
class PolicyRun:
    edge: EdgeTrace
    cache: CacheSettings
    outcome: Outcome | CannotRunError
    seconds: float  # of processor time


def run_policy(
    key: str,
    workload: Workload,
    model: ModelSettings,
    caches: list[CacheSettings],
    options: PolicyOptions,
    on_rows: OnRows = lambda rows: None,
) -> Iterator[PolicyRun]:
    """Run the edges, and then each shield on their misses. The caches differ only in capacity."""
    if key == "hrs-paper":
        model = ModelSettings(model="paper", viewing_gap=model.viewing_gap)

    def run_tier(tier: Workload, caches: list[CacheSettings]) -> Iterator[PolicyRun]:
        if POLICIES[key].is_hrs:
            return _run_hrs(tier, model, caches, options, on_rows)
        return _run_baseline(POLICIES[key].baseline(), tier, caches, options, on_rows)

    if not caches[0].shield:
        yield from run_tier(workload, caches)
        return
    for cache in caches:
        hits = {}
        for run in run_tier(workload, [cache]):
            yield run
            if isinstance(run.outcome, Outcome):
                hits[run.edge.name] = run.outcome.hit
        if len(hits) == len(workload.edges):
            yield from run_tier(workload.of_shields(cache.shields, hits), [cache])


def hrs_decisions(
    workload: Workload,
    model: ModelSettings,
    cache: CacheSettings,
    on_rows: OnRows = lambda rows: None,
) -> dict[str, DecisionLog]:
    """Run the job's own flow. Its decisions can then be played with any delay."""

    def batches() -> Iterator[Requests]:
        for batch in workload.batches(positions=cache.partial):  # as the job reads them
            yield batch
            on_rows(len(batch))

    collector = DecisionCollector(workload.edges, workload.renditions)
    sink = offline.CallbackSink(lambda messages: collector.add(map(orjson.loads, messages.values)))
    offline.run(batches(), Sinks(sink), model, cache)
    return collector.logs()


def outcome_of(
    edge: EdgeTrace, log: DecisionLog, cache: CacheSettings, scored_from: float = -math.inf
) -> Outcome:
    """Score HRS's decisions for an edge: on a driven cache if its capacity is in bytes."""
    capacity = cache.capacity_of(edge.name)
    if not capacity.in_bytes:
        return play_ideal(edge, log.moves, capacity, cache.delay)
    return play_driven(
        *(edge, log, capacity.amount, cache.delay, scored_from),
        prefetch=cache.prefetch_budget > 0 and not cache.parts,
        has_budget=any(cache.budget),
        min_uses=cache.min_uses_of(edge.name),
    )


def _run_hrs(
    workload: Workload,
    model: ModelSettings,
    caches: list[CacheSettings],
    options: PolicyOptions,
    on_rows: OnRows,
) -> Iterator[PolicyRun]:
    for cache in caches:
        started, scaled = processor_seconds(), workload.scaled(cache)
        logs = hrs_decisions(workload, model, scaled, on_rows)
        # One run serves every edge, so its time is shared out by requests.
        seconds_per_request = (processor_seconds() - started) / workload.requests
        for edge in workload.edges:
            outcome = outcome_of(edge, logs[edge.name], scaled, options.scored_from)
            yield PolicyRun(edge, cache, outcome, seconds_per_request * len(edge))


def _run_baseline(
    baseline: Baseline,
    workload: Workload,
    caches: list[CacheSettings],
    options: PolicyOptions,
    on_rows: OnRows,
) -> Iterator[PolicyRun]:
    for edge in workload.edges:
        started = processor_seconds()
        simulate = baseline(edge, replace(options, min_uses=caches[0].min_uses_of(edge.name)))
        shared = processor_seconds() - started  # any one capacity would need all of this
        for cache in caches:
            started = processor_seconds()
            outcome: Outcome | CannotRunError
            try:
                outcome = simulate(workload.scaled(cache).capacity_of(edge.name))
            except CannotRunError as error:
                outcome = error
            yield PolicyRun(edge, cache, outcome, shared + processor_seconds() - started)
            on_rows(len(edge))


def processor_seconds() -> float:
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system
