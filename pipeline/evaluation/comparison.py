"""Measure policies side by side."""

import multiprocessing
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from msgspec.structs import replace

from operators.settings import CacheSettings, ModelSettings
from pipeline.evaluation.experiment import (
    Experiment,
    OnProgress,
    Remark,
    Results,
    check_spans_time,
)
from pipeline.evaluation.metrics import DAY
from pipeline.evaluation.process_pool import run_in_processes
from pipeline.evaluation.records import Comparison, Note, PolicyRow
from pipeline.evaluation.registry import POLICIES, choose
from pipeline.evaluation.settings import CompareSettings
from pipeline.evaluation.tuned_nginx import hrs_beside, tuned_nginx
from pipeline.evaluation.workload import Workload

Task = tuple[str, list[CacheSettings]]  # a policy, and the caches that one process runs it on


def compare_policies(
    workload: Workload,
    model: ModelSettings,
    caches: list[CacheSettings],
    settings: CompareSettings,
    on_progress: OnProgress = lambda label, done: None,
) -> Comparison:
    """Run the chosen policies. The caches differ only in their capacity."""
    cache, keys = caches[0], choose(settings.policies)
    if cache.min_uses > 1 or cache.edge_min_uses or any(POLICIES[key].tuned for key in keys):
        keys = choose([*keys, "nginx"])  # a saving against LRU would not be the operator's
    experiment = Experiment.of(workload, model, cache, settings)
    span = experiment.span
    if any(POLICIES[key].is_hrs for key in keys):
        check_spans_time(span.seconds, cache.delay)
    notes = [Note(key, POLICIES[key].how_to_install) for key in keys if not POLICIES[key].installed]
    keys = [key for key in keys if POLICIES[key].installed]
    edges = [edge.name for edge in workload.edges]  # built before the forks, which then share it
    on_progress("Preparing (the first run compiles)", 0)
    experiment.precompile(keys, cache)
    results = _measure_all(experiment, keys, caches, on_progress)
    capacities = [cache.capacity for cache in caches]
    return Comparison(
        requests=workload.requests,
        scored_requests=sum(len(e) - int(e.time.searchsorted(span.start)) for e in workload.edges),
        edges=edges,
        capacities=capacities,
        edge_capacity=dict(cache.edge_capacity),
        shields=cache.shields,
        sample=workload.sample,
        model=model.model,
        objective="bytes" if cache.saves_bytes else "hits",
        parts=cache.parts,
        partial=cache.partial,
        delay=cache.delay,
        warmup_days=(span.start - span.origin) / DAY,
        scored_from=span.start,
        period_seconds=span.period,
        periods=span.periods.tolist(),
        busiest_day=span.busiest_day,
        rows=sorted(
            results.rows, key=lambda row: (keys.index(row.policy), capacities.index(row.capacity))
        ),
        notes=[*notes, *_notes(results.remarks, len(caches), len(edges) + len(cache.shield))],
    )


def _measure_all(
    experiment: Experiment, keys: list[str], caches: list[CacheSettings], on_progress: OnProgress
) -> Results:
    """Run a process per policy and capacity. A forecasting policy runs all capacities in one."""
    tasks = [
        (key, share)
        for key in keys
        for share in ([caches] if POLICIES[key].forecasts else [[cache] for cache in caches])
        if not POLICIES[key].tuned
    ]
    tuned: list[PolicyRow] = []
    same_as_hrs = set()
    if "nginx-tuned" in keys:
        on_progress("Finding the best proxy_cache_min_uses", 0)
        searches = [partial(tuned_nginx, experiment, cache) for cache in caches]
        tuned = run_in_processes(searches, experiment.jobs)
    for nginx, cache in zip(tuned, caches, strict=True) if "hrs-min-uses" in keys else ():
        if (beside := hrs_beside(nginx, cache)) == cache and "hrs" in keys:
            same_as_hrs.add(("hrs", cache.capacity))
        elif beside:
            tasks.insert(0, ("hrs-min-uses", [beside]))
    done = _run(experiment, tasks, on_progress)
    rows = [row for results in done for row in results.rows]
    rows += [
        replace(r, policy="hrs-min-uses") for r in rows if (r.policy, r.capacity) in same_as_hrs
    ]
    return Results(rows + tuned, [remark for results in done for remark in results.remarks])


def _run(experiment: Experiment, tasks: list[Task], on_progress: OnProgress) -> list[Results]:
    rows_done = np.frombuffer(memoryview(multiprocessing.RawArray("d", len(tasks) + 1)))[:-1]
    rows_due = np.array([experiment.workload.requests * len(share) for _, share in tasks])
    effort = np.array([POLICIES[key].effort for key, _ in tasks])

    def count(task: int, rows: int) -> None:
        rows_done[task] += rows

    def report() -> None:
        label = POLICIES[tasks[int(np.argmax(rows_done < rows_due))][0]].label
        done = effort @ np.minimum(rows_done, rows_due) / (effort @ rows_due)
        on_progress(f"Simulating {label}" if done < 1 else "Scoring", done)

    work = [partial(experiment.measure, *task, partial(count, n)) for n, task in enumerate(tasks)]
    return run_in_processes(work, experiment.jobs, report)


def _notes(remarks: list[Remark], capacities: int, edges: int) -> Iterator[Note]:
    def unless_all(names: Iterable[str], count: int) -> list[str]:
        distinct = list(dict.fromkeys(names))
        return distinct if len(distinct) < count else []

    alike: dict[tuple[str, str], list[Remark]] = defaultdict(list)
    for remark in remarks:
        alike[remark.policy, remark.text].append(remark)
    for (policy, text), same in alike.items():
        at_capacities = unless_all((remark.capacity for remark in same), capacities)
        yield Note(policy, text, at_capacities, unless_all((r.edge for r in same), edges))
