from dataclasses import replace

import pytest

from operators.records import Measured
from pipeline.job.monitoring.history import SAMPLES, History, Point
from pipeline.job.monitoring.status import JobStatus
from tests.support.monitoring import measured_edge, totals_of
from tests.support.streams import START


def test_a_curve_shows_the_rate_of_each_stretch_and_not_since_the_start():
    status = JobStatus(totals={"A": totals_of("A", 0, requests=10**6, hits=10**6)})  # as restored
    history = History(status)
    history.sample()
    for time, hits in ((10, 20), (20, 100), (30, 150)):
        status.totals["A"] = totals_of("A", time, requests=10**6 + 10 * time, hits=10**6 + hits)
        history.sample()
    status.totals["B"] = totals_of("B", 30, requests=3)
    expected = [Point(t, rate, None, None, None) for t, rate in ((10, 0.2), (20, 0.8), (30, 0.5))]
    assert history.curves(["A", "B"], 60) == {"A": expected, "B": []}
    assert history.overall(60) == expected


def test_a_point_has_the_predicted_the_real_and_lrus_byte_hit_rate():
    status = JobStatus(totals={"A": totals_of("A", 0)})
    history = History(status)
    history.sample()
    measured = Measured(requested=100, logged=50, hit=20, expired=5, lru_missed=65)
    status.totals["A"] = totals_of(
        "A", 9, requests=100, bytes_requested=100, bytes_hit=50, measured=measured
    )
    assert history.overall(60) == [Point(9, 0, predicted=0.5, real=0.4, lru=0.3)]


def test_the_overall_rates_count_the_viewers_and_the_origin_once():
    status = JobStatus(totals={name: totals_of(name) for name in "AS"})
    history = History(status)
    history.sample()
    status.totals["A"] = replace(measured_edge("A", 100, 40, 70), shield="S")
    shield = measured_edge("S", 60, 35, 30, unclaimed=5, tiers_saved=15)
    status.totals["S"] = replace(shield, is_shield=True)
    assert history.overall(60) == [Point(START, 0.75, predicted=0.75, real=0.75, lru=0.6)]


def test_a_long_run_keeps_its_last_day_in_bounded_room():
    status, now = JobStatus(), 0
    history = History(status)
    for pause in history.pauses():
        now += pause
        status.totals["A"] = totals_of("A", now, requests=int(1000 * now))
        history.sample()
        if now > 3 * 86_400:
            break
    curve = history.curves(["A"], 10**6)["A"]
    assert len(curve) <= SAMPLES
    assert (curve[0].time, curve[-1].time) == pytest.approx((2 * 86_400, 3 * 86_400), rel=0.02)
