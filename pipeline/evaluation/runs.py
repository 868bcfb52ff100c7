"""Run one policy at every edge and capacity, and time it."""

import os
import time
from collections.abc import Iterator
from dataclasses import dataclass

from operators.settings import CacheSettings, ModelSettings
from pipeline.evaluation.outcome import Baseline, CannotRunError, Outcome, Terms
from pipeline.evaluation.registry import POLICIES
from pipeline.evaluation.scorer import Moves, moves_of, play
from pipeline.evaluation.workload import Edge, Workload
from pipeline.offline import decide


@dataclass(frozen=True)
class Run:
    edge: Edge
    cache: CacheSettings
    outcome: Outcome | CannotRunError
    seconds: float  # of processor time


def run_policy(
    key: str, workload: Workload, model: ModelSettings, caches: list[CacheSettings], terms: Terms
) -> Iterator[Run]:
    if not POLICIES[key].is_hrs:
        return _run_baseline(POLICIES[key].baseline(), workload, caches, terms)
    return _run_hrs(workload, model if key == "hrs" else ModelSettings(model="paper"), caches)


def hrs_moves(workload: Workload, model: ModelSettings, cache: CacheSettings) -> dict[str, Moves]:
    """Run the job's own flow. Its decisions can then be played with any delay."""
    return moves_of(decide(workload.batches(), model, cache), workload.edges)


def _run_hrs(
    workload: Workload, model: ModelSettings, caches: list[CacheSettings]
) -> Iterator[Run]:
    for cache in caches:
        started = _processor_seconds()
        moves = hrs_moves(workload, model, cache)
        # One run serves every edge, so its time is shared out by requests.
        seconds_a_request = (_processor_seconds() - started) / len(workload.times)
        for edge in workload.edges:
            outcome = play(edge, moves[edge.name], cache.capacity_of(edge.name), cache.delay)
            yield Run(edge, cache, outcome, seconds_a_request * len(edge))


def _run_baseline(
    baseline: Baseline, workload: Workload, caches: list[CacheSettings], terms: Terms
) -> Iterator[Run]:
    for edge in workload.edges:
        started = _processor_seconds()
        simulate = baseline(edge, terms)
        shared = _processor_seconds() - started  # any one capacity would need all of this
        for cache in caches:
            started = _processor_seconds()
            outcome: Outcome | CannotRunError
            try:
                outcome = simulate(cache.capacity_of(edge.name))
            except CannotRunError as error:
                outcome = error
            yield Run(edge, cache, outcome, shared + _processor_seconds() - started)


def _processor_seconds() -> float:
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system
