"""The job's own count of hits for a capacity in bytes, against `hrs compare`'s simulator."""

import numpy as np
import pytest

from operators.records import Requests
from operators.settings import CacheSettings, ModelSettings
from pipeline import offline
from pipeline.evaluation.runs import hrs_decisions, outcome_of
from pipeline.evaluation.workload import Workload
from pipeline.flow import Sinks
from tests.support.streams import START, at_hours, batches, resume_each_run, stream, totals


def bursts(sizes=True):
    """One request per second at most, so that no order is in doubt, and many within the delay."""
    requests = stream(2500, videos=300, edges=2, sizes=True)
    time = START + np.cumsum(np.random.default_rng(0).choice([1, 1, 2, 3, 200], len(requests)))
    return Requests.of(time, requests.video, requests.edge, requests.size * sizes)


def counted_hits(requests, cache, batch=1000):
    reports = []
    sinks = Sinks(None, None, None, offline.CallbackSink(reports.append))
    offline.run(batches(requests, batch), sinks, ModelSettings(), cache)
    return totals(reports, "hits")


@pytest.mark.parametrize(
    "options",
    [
        {"capacity": "650B"},  # smaller than some videos
        {"capacity": "4kB", "delay": 60},
        {"capacity": "4kB", "write_budget": "10%"},
        {"capacity": "30kB", "objective": "bytes"},
        {"capacity": "12", "edge_capacity": {"e0": "4kB"}},
        {"capacity": "4kB", "prefetch_budget": 0.3, "default_size": "100B"},
    ],
)
def test_the_hits_counted_are_those_of_a_driven_cache(options, monkeypatch):
    monkeypatch.setattr("operators.edges.whole.hit_counter.LEAST_SWEPT", 10)
    requests, cache = bursts("default_size" not in options), CacheSettings(**options)
    workload = Workload.of([requests], cache.default_bytes)
    logs = hrs_decisions(workload, ModelSettings(), cache)
    served = sum(outcome_of(edge, logs[edge.name], cache).hit.sum() for edge in workload.edges)
    assert counted_hits(requests, cache) == counted_hits(requests, cache, 77) == served


def test_under_a_write_budget_a_miss_that_is_not_admitted_serves_only_during_its_hold():
    rows = (0, "uses up the budget"), (1, "v"), (3, "v"), (60, "v")
    requests = at_hours(*((seconds / 3600, video, "A", 400) for seconds, video in rows))
    assert counted_hits(requests, CacheSettings(capacity="1kB")) == 2
    assert counted_hits(requests, CacheSettings(capacity="1kB", write_budget="1%")) == 1


@pytest.mark.parametrize("before", [["2"], ["1kB", "2"]])
def test_a_disk_that_was_not_modelled_starts_with_what_its_edge_holds(before, monkeypatch):
    """As after an upgrade, or a change from a capacity in videos."""
    reports = []
    resume_each_run(monkeypatch)
    sinks = Sinks(None, None, None, offline.CallbackSink(reports.append))
    runs = ["ab", "cccddd"][-len(before) :]
    for run, (capacity, videos) in enumerate(zip([*before, "1kB"], [*runs, "cda"], strict=True)):
        requests = at_hours(*((100 * run + n, v, "A", 100) for n, v in enumerate(videos)))
        hits = totals(reports, "hits")
        offline.run(
            [requests], sinks, ModelSettings(key_groups=1), CacheSettings(capacity=capacity)
        )
    assert totals(reports, "hits") - hits == 2
