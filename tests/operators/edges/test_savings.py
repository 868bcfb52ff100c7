import pickle
from collections import OrderedDict
from dataclasses import replace

import numpy as np
import pytest

from operators.edges.cache_model.sampled import MAX_PARTS
from operators.edges.output.savings import Meter
from operators.records import EXPIRED, HIT, MISS, UNCACHEABLE, UNSTATED
from operators.settings import CacheSettings
from operators.stream.names import Names
from operators.stream.updates import Fetches
from tests.support.streams import HOUR, START, decisions, segments

EDGE = Names.of(["A"])


def fetches(parts, size=100, status=UNSTATED, per_second=5):
    parts = np.asarray(parts, np.int64)
    return Fetches.with_defaults(
        due=START + np.arange(len(parts)) // per_second,
        video_key=parts // 50,
        edge_key=EDGE.keys().repeat(len(parts)),
        part=parts % 50 + 1,
        size=np.broadcast_to(size, parts.shape).astype(np.int64),
        cache_status=np.broadcast_to(status, parts.shape).astype(np.int8),
    )


def popular(count, catalogue):
    return (np.random.default_rng(0).random(count) ** 3 * catalogue).astype(int)


def lru_hits(parts, capacity, sizes=100, emptied_at=None):
    held, used, hits = OrderedDict(), 0, []
    sizes = np.broadcast_to(sizes, len(parts)).tolist()
    for i, (part, size) in enumerate(zip(parts.tolist(), sizes, strict=True)):
        if i == emptied_at:
            held, used = OrderedDict(), 0
        hits.append(part in held)
        if part in held:
            held.move_to_end(part)
        elif size <= capacity:
            held[part], used = size, used + size
        while used > capacity:
            used -= held.popitem(last=False)[1]
    return np.array(hits)


def meter_of(capacity, resumed=None):
    meter = Meter(CacheSettings(capacity=f"{capacity}B", parts=True))
    if resumed:
        meter.restore(pickle.loads(pickle.dumps(resumed.snapshot())))
    meter.add_edges(EDGE.keys(), EDGE)
    return meter


def measured(rows, capacity):
    meter = meter_of(capacity)
    return meter.advance(rows)[1], meter.totals()["A"]


@pytest.mark.parametrize("capacity", [1, 300, 20_000, 10**15])
def test_a_small_cache_or_input_is_simulated_exactly(capacity):
    parts = popular(5000, 2000)
    sizes = 1 + parts % 7 * 100
    _, totals = measured(fetches(parts, sizes), capacity)
    assert totals.lru_missed == sizes[~lru_hits(parts, capacity, sizes)].sum()
    assert (totals.requested, totals.logged) == (sizes.sum(), 0)


@pytest.mark.parametrize("spread", [0, 1.5])
def test_a_large_cache_is_sampled_in_bounded_memory_and_alike_after_restarts(spread):
    parts = popular(400_000, 400_000)
    sizes = np.random.default_rng(1).lognormal(10, spread, 400_000).astype(int)[parts]
    capacity, rows = int(5 * MAX_PARTS * sizes.mean()), fetches(parts, sizes)
    meter = None
    for start in range(0, len(rows), 25_000):
        meter = meter_of(capacity, meter)
        meter.advance(rows[start : start + 25_000])
        assert len(meter.parts) <= 3 * MAX_PARTS
    totals, missed = meter.totals()["A"], sizes[~lru_hits(parts, capacity, sizes)].sum()
    assert totals == measured(rows, capacity)[1]
    assert 0 < abs(totals.lru_missed - missed) < 0.015 * sizes.sum()


def test_a_restart_takes_up_a_new_capacity():
    meter = meter_of(300)
    meter.advance(fetches([1, 2, 3]))
    smaller = meter_of(200, meter)
    smaller.advance(fetches([3, 2, 1]))
    assert smaller.totals()["A"].lru_missed == 400


def test_expired_responses_are_stored_and_uncacheable_ones_are_not():
    statuses = [EXPIRED, UNCACHEABLE, HIT, EXPIRED, UNSTATED, MISS]
    _, totals = measured(fetches([1, 2, 1, 1, 2, 1], status=statuses), 100)
    assert (totals.logged, totals.hit, totals.expired, totals.uncacheable) == (500, 100, 200, 100)
    assert (totals.lru_missed, totals.lru_missed_logged) == (200, 100)


def test_what_the_real_cache_held_before_the_first_request_is_a_head_start():
    parts = popular(6000, 1000)
    hits = lru_hits(parts, 20_000)[3000:]
    _, totals = measured(fetches(parts[3000:], status=np.where(hits, HIT, MISS)), 20_000)
    assert totals.lru_missed - totals.head_start == totals.logged - totals.hit
    assert totals.head_start > 0


def suspensions(parts, hits, capacity):
    """Return the hours after START of each message's `time` and `until`."""
    found, _ = measured(fetches(parts, status=np.where(hits, HIT, MISS)), capacity)
    return [((s.time - START) / HOUR, (s.until - START) / HOUR) for s in found]


def test_a_cache_below_lru_is_suspended_until_it_has_become_an_lru():
    parts = popular(4 * 18_000, 5000)
    hits = lru_hits(parts, 100_000)
    hits[9000:45_000:4] = False  # from 0.5 h to 2.5 h
    first, renewal, *_, end = suspensions(parts, hits, 100_000)
    assert 0.6 < first[0] < 0.9 and first[1] > renewal[0] == pytest.approx(first[0] + 1)
    assert 2.5 < end[0] == end[1] < 2.7


def test_a_cache_that_never_matches_lru_gets_a_new_trial_after_a_day():
    rows = fetches(popular(26 * 3600, 5000), status=MISS, per_second=1)
    first, *later = measured(rows, 100_000)[0]
    [end] = [s for s in later if s.until == s.time]
    assert end.time - first.time == 24 * HOUR and later[-1].time > end.time


def test_noise_a_short_dip_and_an_emptied_cache_suspend_nothing():
    parts = popular(90_000, 30_000)
    hits = lru_hits(parts, 1_500_000)
    noisy = hits ^ (np.random.default_rng(1).random(len(hits)) < np.where(hits, 0.02, 0.1))
    noisy[30_000:32_000] = False
    assert not suspensions(parts, noisy, 1_500_000)
    assert not suspensions(parts, lru_hits(parts, 1_500_000, emptied_at=45_000), 1_500_000)


def test_suspensions_keep_their_place_among_the_decisions_and_change_none():
    requests, cache = segments(viewings=1500, hours=6), {"capacity": "30kB", "parts": True}
    missing = replace(requests, cache_status=np.full(len(requests), MISS, np.int8))
    messages = decisions(missing, batch=10**6, cache=cache)
    assert messages == decisions(missing, batch=700, cache=cache)
    assert [m for m in messages if m["type"] != "suspend"] == decisions(requests, cache=cache)
    first = next(m for m in messages if m["type"] == "suspend")
    assert first.keys() == {"v", "type", "edge", "time", "until", "reason"}
    assert first["until"] > first["time"] > START
