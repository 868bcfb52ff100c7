from dataclasses import replace

import numpy as np
import pytest

from operators.edges.cache_model.sampled import MAX_KEYS, MAX_PARTS
from operators.records import EXPIRED, HIT, MISS, UNCACHEABLE, UNSTATED
from tests.support.plain_nginx import fetches, meter_of, nginx_hits, popular
from tests.support.streams import HOUR, START, decisions, segments


def logged(parts, hits, **more):
    return fetches(parts, status=np.where(hits, HIT, MISS), **more)


def measured(rows, capacity, **settings):
    meter = meter_of(capacity, **settings)
    return meter.advance(rows)[1], meter.totals()["A"]


@pytest.mark.parametrize("capacity", [1, 300, 20_000, 10**15])
@pytest.mark.parametrize("min_uses", [1, 3])
def test_a_small_cache_or_input_is_simulated_exactly(capacity, min_uses):
    parts = popular(5000, 2000)
    sizes = 1 + parts % 7 * 100
    meter, hits = (
        meter_of(capacity, min_uses=min_uses),
        nginx_hits(parts, capacity, sizes, min_uses),
    )
    metered, totals = meter.advance(fetches(parts, sizes))[0], meter.totals()["A"]
    assert totals.lru_missed == sizes[~hits].sum()
    assert (metered.baseline_hit == hits).all() and (metered.baseline_weight == sizes).all()
    assert (totals.requested, totals.logged) == (sizes.sum(), 0)


@pytest.mark.parametrize(("spread", "min_uses"), [(0, 1), (1.5, 1), (1, 3)])
def test_a_large_cache_is_sampled_in_bounded_memory_and_alike_after_restarts(spread, min_uses):
    parts = popular(400_000, 400_000)
    sizes = np.random.default_rng(1).lognormal(10, spread, 400_000).astype(int)[parts]
    capacity, rows = int(5 * MAX_PARTS * sizes.mean()), fetches(parts, sizes)
    meter = None
    for start in range(0, len(rows), 25_000):
        meter = meter_of(capacity, meter, min_uses=min_uses)
        meter.advance(rows[start : start + 25_000])
        assert len(meter.parts) <= 3 * MAX_PARTS + 2 * MAX_KEYS * (min_uses > 1)
    totals, missed = meter.totals()["A"], sizes[~nginx_hits(parts, capacity, sizes, min_uses)].sum()
    assert totals == measured(rows, capacity, min_uses=min_uses)[1]
    assert 0 < abs(totals.lru_missed - missed) < 0.015 * sizes.sum()


def test_a_restart_takes_up_a_new_capacity():
    meter = meter_of(300)
    meter.advance(fetches([1, 2, 3]))
    smaller = meter_of(200, meter)
    smaller.advance(fetches([3, 2, 1]))
    assert smaller.totals()["A"].lru_missed == 400


def test_keys_that_never_become_files_take_bounded_memory():
    meter = meter_of(1000, min_uses=2)
    meter.advance(fetches(np.r_[np.arange(5 * MAX_KEYS), 7, 7, 7]))
    assert len(meter.parts) <= MAX_KEYS
    assert meter.totals()["A"].lru_missed == 100 * (5 * MAX_KEYS + 2)


def test_a_restart_takes_up_a_new_min_uses_and_keeps_files_and_uses():
    meter = meter_of(300)
    meter.advance(fetches([1]))
    hits = []
    for min_uses, parts in ((4, [1, 2, 2]), (2, [2, 2, 3, 3, 3])):
        meter = meter_of(300, meter, min_uses=min_uses)
        hits += meter.advance(fetches(parts))[0].baseline_hit.tolist()
    assert hits == [1, 0, 0, 0, 1, 0, 0, 1] and meter.totals()["A"].min_uses == 2


@pytest.mark.parametrize("start", [0, 100_000])
def test_plain_nginx_saves_nothing_against_itself(start):
    parts, capacity = popular(250_000, 150_000), 200 * MAX_PARTS
    rows = logged(parts, nginx_hits(parts, capacity, min_uses=2))[start:]
    suspended, totals = measured(rows, capacity, min_uses=2)
    assert abs(totals.saved) < 0.005 * totals.logged_origin
    assert not (suspended or totals.logged_min_uses)


def test_parts_that_are_stored_early_are_a_saving():
    parts = popular(20_000, 5000)
    plain, driven = (nginx_hits(parts, 10**5, 100, 3, early) for early in ((), range(800)))
    _, totals = measured(logged(parts, driven), 10**5, min_uses=3)
    assert totals.saved == 100 * (driven.sum() - plain.sum()) > 0


@pytest.mark.parametrize(("real", "given"), [(2, 1), (3, 1), (4, 2), (1, 2), (2, 4)])
def test_a_wrong_min_uses_is_named_and_saves_nothing_even_once_it_is_corrected(real, given):
    parts = popular(40_000, 5000)
    rows = logged(parts, nginx_hits(parts, 50_000, min_uses=real), per_second=1)
    meter = meter_of(50_000, min_uses=given)
    meter.advance(rows)
    assert meter.totals()["A"].logged_min_uses == real
    corrected = meter_of(50_000, meter, min_uses=real).totals()["A"]
    assert (corrected.logged_min_uses, corrected.saved) == (0, 0)


def test_a_cache_that_removes_every_part_after_its_first_miss_has_no_other_min_uses():
    parts = popular(40_000, 5000)
    _, firsts = np.unique(parts, return_index=True)
    hits, last = np.ones(len(parts), bool), {}
    for i, part in enumerate(parts.tolist()):
        hits[i] = part in last and (i - last[part] < 30 or last[part] not in firsts)
        last[part] = i
    assert not measured(logged(parts, hits), 10**7)[1].logged_min_uses


def test_late_rows_claim_nothing_and_leave_the_baseline_right():
    parts = popular(9000, 2000)
    hits = nginx_hits(parts, 20_000)
    hits[3000:6000:2] = False
    rows = logged(parts, hits, per_second=1)
    rows = replace(rows, time=rows.due.copy())
    rows.due[3000:6000] = rows.due[5999] + 2
    rows.due[6000:] = rows.time[6000:] = rows.due[6000:] + 2
    order = np.r_[:3000, 3000 + np.argsort(parts[3000:6000], kind="stable"), 6000:9000]
    suspended, totals = measured(rows[order], 20_000)
    assert (suspended, totals.saved, totals.late) == ([], 0, 300_000)


def test_a_control_edge_is_suspended_until_it_is_none_and_its_lead_is_the_error():
    parts = popular(3 * 3600, 2000)
    hits, modelled = nginx_hits(parts, 30_000), nginx_hits(parts, 20_000)
    rows, meter = logged(parts, hits, per_second=1), meter_of(20_000, control_edges=("A",))
    held, totals = meter.advance(rows)[1], meter.totals()["A"]
    assert [s.time - START for s in held] == [0, HOUR, 2 * HOUR]
    assert all(s.is_control and s.until > START + 100 * HOUR for s in held)
    assert (totals.saved, totals.control_error) == (0, 100 * (hits.sum() - modelled.sum()))
    [end] = meter_of(20_000, meter).advance(rows[-1:])[1]
    assert end.until == end.time and not end.is_control


def test_expired_responses_are_stored_and_uncacheable_ones_are_not():
    statuses = [EXPIRED, UNCACHEABLE, HIT, EXPIRED, UNSTATED, MISS]
    _, totals = measured(fetches([1, 2, 1, 1, 2, 1], status=statuses), 100)
    assert (totals.logged, totals.hit, totals.expired, totals.uncacheable) == (500, 100, 200, 100)
    assert (totals.lru_missed, totals.lru_missed_logged) == (200, 100)


def test_what_the_real_cache_held_before_the_first_request_is_a_head_start():
    parts = popular(6000, 1000)
    hits = nginx_hits(parts, 20_000)[3000:]
    _, totals = measured(logged(parts[3000:], hits), 20_000)
    assert totals.lru_missed - totals.head_start == totals.logged - totals.hit
    assert totals.head_start > 0


def suspensions(parts, hits, capacity):
    """Return the hours after START of each message's `time` and `until`."""
    found, _ = measured(logged(parts, hits), capacity)
    return [((s.time - START) / HOUR, (s.until - START) / HOUR) for s in found]


def test_a_cache_below_lru_is_suspended_until_it_has_become_an_lru():
    parts = popular(4 * 18_000, 5000)
    hits = nginx_hits(parts, 100_000)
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
    hits = nginx_hits(parts, 1_500_000)
    noisy = hits ^ (np.random.default_rng(1).random(len(hits)) < np.where(hits, 0.02, 0.1))
    noisy[30_000:32_000] = False
    assert not suspensions(parts, noisy, 1_500_000)
    assert not suspensions(parts, nginx_hits(parts, 1_500_000, emptied_at=45_000), 1_500_000)


def test_suspensions_keep_their_place_among_the_decisions_and_change_none():
    requests, cache = segments(viewings=1500, hours=6), {"capacity": "30kB", "parts": True}
    missing = replace(requests, cache_status=np.full(len(requests), MISS, np.int8))
    messages = decisions(missing, batch=10**6, cache=cache)
    assert messages == decisions(missing, batch=700, cache=cache)
    assert [m for m in messages if m["type"] != "suspend"] == decisions(requests, cache=cache)
    first = next(m for m in messages if m["type"] == "suspend")
    assert first.keys() == {"v", "type", "edge", "time", "until", "reason"}
    assert first["until"] > first["time"] > START
