"""A large disk, on which runs of parts share a row, against `hrs compare`'s row for each part."""

from dataclasses import replace

import numpy as np
import pytest

from operators.edges.operator import RankedCacheLogic
from operators.records import Requests
from operators.settings import CacheSettings, ModelSettings
from pipeline.evaluation.runs import hrs_decisions, outcome_of
from pipeline.evaluation.workload import Workload
from tests.support.streams import (
    HOUR,
    START,
    changes,
    decisions,
    published,
    resume_each_run,
    totals,
)

SIZE, CAPACITY = 1000, "200MB"  # room for 200,000 parts, and so for runs of six


def viewings(count=4000, step=1, hours=30):
    """Most viewers start at the beginning, and some skip every other part."""
    random = np.random.default_rng(0)
    lengths = random.integers(1, 300, count)
    client = np.repeat(np.arange(count), lengths)
    turn = np.arange(len(client)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    first = random.integers(100, size=count) * (random.random(count) < 0.2)
    number = first[client] + turn * (1 + (random.random(count) < 0.1))[client]
    videos = np.array([f"v{v}" for v in (count ** random.random(count)).astype(int)], object)
    time = START + random.uniform(0, hours * HOUR, count)[client] + 4 * turn
    rows = Requests.of(
        time, videos[client], "A", SIZE, False, number + 1, client + 1, False, "*", number * step
    )
    return rows[np.argsort(time, kind="stable")]


@pytest.fixture
def tables(monkeypatch):
    """Return the parts of the edge, once a run is over."""
    groups, advance = set(), RankedCacheLogic.advance

    def noting(logic, rows, finished):
        groups.add(logic._caches.engine.tables)
        return advance(logic, rows, finished)

    monkeypatch.setattr(RankedCacheLogic, "advance", noting)
    return lambda: max((group.parts.records for group in groups), key=len)


@pytest.mark.parametrize(("min_uses", "step"), [(1, 1), (1, 1 << 20), (3, 1)])
def test_far_fewer_rows_count_the_same_hits(tables, min_uses, step):
    requests, options = viewings(step=step), {"partial": True, "min_uses": min_uses}
    *_, reports = published(requests, CAPACITY, options)
    rows = tables()[tables()["on_disk"] | (tables()["uses"] > 0)]
    assert len(rows) < np.maximum(rows["run_length"], 1).sum() / 3
    assert (rows["size"] == SIZE * rows["run_length"].astype(int))[rows["on_disk"]].mean() > 0.99

    cache = CacheSettings(capacity=CAPACITY, **options)
    workload = Workload.of([requests], SIZE, parts=True)
    [edge] = workload.edges
    outcome = outcome_of(edge, hrs_decisions(workload, ModelSettings(), cache)["A"], cache)
    assert totals(reports, "hits") == pytest.approx(outcome.hit.sum(), abs=0.002 * len(requests))


def test_batches_and_sweeps_change_no_decision(monkeypatch):
    requests, cache = viewings(2000), {"partial": True, "min_uses": 2}
    usual = changes(decisions(requests, "70MB", 10**6, cache))
    monkeypatch.setattr("operators.edges.parts.storage.LEAST_SWEPT", 0)
    monkeypatch.setattr("operators.edges.parts.storage.SPARE_PARTS", 0)
    assert changes(decisions(requests, "70MB", 9973, cache)) == usual
    assert len(usual) > 100


def test_a_disk_with_room_forgets_the_keys_that_it_never_stored(tables):
    requests = viewings(300, hours=240)
    once = replace(requests, video=requests.client.astype(str).astype(object))
    published(once, CAPACITY, {"partial": True, "min_uses": 9}, forget_after=24)
    keys = tables()[tables()["uses"] > 0]
    assert len(keys) and keys["missed_at"].min() > once.time[-1] - 50 * HOUR


@pytest.mark.parametrize(("partial", "hits_again"), [(True, 40), (False, 1)])
def test_runs_are_restored_and_a_switch_to_parts_counts_no_byte_twice(
    monkeypatch, partial, hits_again
):
    def watched(hour, partial):
        at = np.arange(1024, 1064)  # in one stretch, once a viewer has fetched position 0
        at = np.r_[np.zeros(int(not hour), int), at]
        rows = Requests.of(
            START + hour * HOUR + at, "v", "A", SIZE, False, at + 1, 1, False, "*", at
        )
        return published(rows, "10GB", {"parts": True, "partial": partial}, key_groups=1)[2]

    resume_each_run(monkeypatch)
    assert totals(watched(0, True), "hits") == 0
    reports = watched(1, partial)
    assert hits_again <= totals(reports, "hits") <= hits_again + 1
    assert totals(reports, "used") == 41 * SIZE
