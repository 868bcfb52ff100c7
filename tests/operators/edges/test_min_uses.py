"""--min-uses, with the decisions played on `hrs compare`'s cache beside plain nginx."""

import numpy as np
import pytest

from operators.settings import CacheSettings, ModelSettings
from pipeline.evaluation.policies.nginx import play_plain
from pipeline.evaluation.runs import hrs_decisions, outcome_of
from pipeline.evaluation.workload import Workload
from tests.support.streams import (
    HOUR,
    START,
    changes,
    decisions,
    play,
    published,
    segments,
    stream,
    totals,
)

FILES = stream(20_000, 96, videos=3000, edges=1, sizes=True)
PARTS = segments(6000, hours=96, videos=600, edges=1, impatient=True)
MODES = [(FILES, {"objective": "bytes"}), (PARTS, {"parts": True}), (PARTS, {"partial": True})]


def played(requests, **options):
    """Return the bytes missed and written by HRS and by plain nginx, after a day."""
    cache = CacheSettings(capacity="30kB", min_uses=3, **options)
    workload = Workload.of([requests], cache.default_bytes, parts=cache.parts)
    [edge], since = workload.edges, START + 24 * HOUR
    driven = outcome_of(edge, hrs_decisions(workload, ModelSettings(), cache)[edge.name], cache)
    return [
        (edge.size[~o.hit & (edge.time > since)].sum(), o.writes.size[o.writes.time > since].sum())
        for o in (driven, play_plain(edge, cache.capacity_of(edge.name), 3))
    ]


@pytest.mark.parametrize(("requests", "mode"), [MODES[0], MODES[2]])
def test_with_the_writes_of_plain_nginx_the_origin_sends_less(requests, mode):
    _, (plain_missed, plain_written) = played(requests, **mode)
    share = plain_written / plain_missed
    (missed, written), _ = played(requests, write_budget=f"{100 * share:.2f}%", **mode)
    assert missed < plain_missed and written <= 1.05 * share * missed


@pytest.mark.parametrize(("requests", "mode"), MODES)
def test_the_job_counts_what_the_cache_stores_and_serves(requests, mode):
    cache = CacheSettings(capacity="30kB", min_uses=3, **mode)
    workload = Workload.of([requests], cache.default_bytes, parts=cache.parts)
    [edge] = workload.edges
    outcome = outcome_of(edge, hrs_decisions(workload, ModelSettings(), cache)[edge.name], cache)
    *_, reports = published(requests, "30kB", mode | {"min_uses": 3})
    # --parts differs most: by 0.9 to 1.5% in hits and 3 to 6% in writes, as the fits round.
    assert totals(reports, "bytes_hit") == pytest.approx(edge.size[outcome.hit].sum(), rel=0.02)
    assert totals(reports, "bytes_written") == pytest.approx(outcome.writes.size.sum(), rel=0.08)
    assert totals(reports, "used") <= 0.98 * 30_000


@pytest.mark.parametrize(("requests", "mode"), MODES)
@pytest.mark.parametrize("more", [{"write_budget": "8%"}, {"prefetch_budget": 0.1}])
def test_batches_and_sweeps_change_no_decision(monkeypatch, requests, mode, more):
    requests, cache = requests[:8000], mode | more | {"min_uses": 4}
    monkeypatch.setattr("operators.edges.group.SPARE_VIDEOS", 0)
    usual = decisions(requests, "10kB", 10**6, cache)
    monkeypatch.setattr("operators.edges.parts.storage.LEAST_SWEPT", 0)
    monkeypatch.setattr("operators.edges.whole.hit_counter.LEAST_SWEPT", 0)
    assert changes(decisions(requests, "10kB", 97, cache)) == changes(usual)
    assert len(list(play(usual))) > 20


def test_an_edge_can_have_its_own():
    requests, own = segments(1500), {"partial": True, "edge_min_uses": {"e1": 4}}

    def of(edge, cache):
        return [c for c in changes(decisions(requests, "10kB", cache=cache)) if c["edge"] == edge]

    assert of("e0", own) == of("e0", {"partial": True})
    assert (
        of("e1", own) == of("e1", {"partial": True, "min_uses": 4}) != of("e1", {"partial": True})
    )


def test_the_papers_model_decides_too():
    decided = decisions(PARTS[:8000], "10kB", cache={"partial": True, "min_uses": 3}, model="paper")
    assert np.mean([len(held) for _, held in play(decided)]) > 3


def test_a_capacity_in_videos_is_refused():
    with pytest.raises(ValueError, match="needs a capacity in bytes"):
        CacheSettings(capacity="1GB", edge_capacity={"A": "200"}, min_uses=2)
