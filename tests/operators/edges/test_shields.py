import numpy as np
import pytest

from operators.edges.cache_model.sampled import MAX_PARTS
from operators.edges.output.shields import with_tier_fetches
from operators.records import HIT, MISS
from operators.settings import CacheSettings
from operators.stream.key_groups import KeyGroupBatch
from tests.support.plain_nginx import fetches, meter_of, nginx_hits, popular

SHIELD = {"S": "A,B"}


def two_tiers(parts, capacity, min_uses, stores_at_once=()):
    """Return the logs of the edges A and B and the shield S, and the origin's bytes."""
    edges, hits = np.array(["A", "B"])[np.arange(len(parts)) % 3 // 2], np.zeros(len(parts), bool)
    for own in (edges == "A", edges == "B"):
        hits[own] = nginx_hits(parts[own], capacity, 100, min_uses, stores_at_once)
    behind = nginx_hits(parts[~hits], 3 * capacity, 100, min_uses, stores_at_once)
    order = np.argsort(np.r_[np.flatnonzero(~hits), : len(parts)], kind="stable")
    statuses = np.where(np.r_[behind, hits], HIT, MISS)[order]
    names = np.r_[np.full(len(behind), "S"), edges][order]
    rows = fetches(np.r_[parts[~hits], parts][order], status=statuses, edge=names)
    return rows, 100 * (~behind).sum()


def at_the_shield(rows, capacity, batch=10**6, **settings):
    settings |= {"shield": SHIELD, "edge_capacity": {"S": f"{3 * capacity}B"}}
    cache, meter, traffic = CacheSettings(capacity="1MB", shield=SHIELD), None, []
    for start in range(0, len(rows), batch):
        meter, some = meter_of(capacity, meter, "ABS", **settings), rows[start : start + batch]
        copies = with_tier_fetches(KeyGroupBatch(0, 1, (None, some), 0, False), cache).rows[-1]
        traffic += meter.advance(some, copies)[2]
    totals = meter.totals()["S"]
    assert sum(t.real.sum() for t in traffic) == totals.logged_origin
    assert sum(t.saved.sum() for t in traffic) == totals.saved or totals.logged_min_uses
    return totals


@pytest.mark.parametrize("min_uses", [1, 3])
def test_the_saving_is_against_plain_nginx_on_both_tiers(min_uses):
    parts = popular(20_000, 5000)
    plain, plain_origin = two_tiers(parts, 20_000, min_uses)
    assert at_the_shield(plain, 20_000, min_uses=min_uses).saved == 0
    other, origin = two_tiers(parts, 25_000, min_uses, range(200))
    totals = at_the_shield(other, 20_000, min_uses=min_uses)
    assert totals.saved == plain_origin - origin > 0
    assert totals == at_the_shield(other, 20_000, batch=3000, min_uses=min_uses)


def test_large_tiers_are_sampled_alike_in_any_batches():
    parts, capacity = popular(250_000, 200_000), 130 * MAX_PARTS
    rows, origin = two_tiers(parts, 2 * capacity, 1)
    totals, saved = at_the_shield(rows, capacity), two_tiers(parts, capacity, 1)[1] - origin
    assert totals.saved == pytest.approx(saved, rel=0.1) and totals.saved != saved
    assert totals == at_the_shield(rows, capacity, batch=70_000)


def test_warm_tiers_and_a_wrong_min_uses_save_nothing():
    rows, origin = two_tiers(popular(40_000, 5000), 20_000, 2)
    assert abs(at_the_shield(rows[30_000:], 20_000, min_uses=2).saved) < 0.005 * origin
    assert -0.01 * origin < at_the_shield(rows, 20_000).saved <= 0
