"""Crawlers and loops, seen through the whole flow."""

import numpy as np
import pytest

from operators.edges.group import EdgeGroup
from operators.model.timing import STARTS, class_of, step_of
from operators.records import Requests
from operators.settings import CacheSettings, ModelSettings
from operators.stream.updates import Fetches
from pipeline.explain.history import IntensityHistory
from pipeline.messages.intensities import decode_intensities
from tests.support.streams import (
    HOUR,
    START,
    at_hours,
    batches,
    changes,
    decisions,
    feed,
    published,
    stream,
    totals,
    video_group,
)


def loop(videos, period, hours):
    steps = np.arange(int(videos * hours / period))
    seconds = np.floor(steps * period * HOUR / videos)
    return Requests.of(START + seconds, [f"r{step % videos}" for step in steps], "e0")


def with_viewers(robots):
    both = Requests.concat([robots, stream(3000, 60, edges=2)])
    return both[np.argsort(both.time, kind="stable")]


def last_tick(ticks):
    return decode_intensities([t for t in ticks if t["type"] == "intensities"][-1])


@pytest.mark.parametrize("period", [0.5, 1.1, 2.85])
def test_a_loop_larger_than_the_cache_hits_as_often_as_any_policy_could(period):
    requests = loop(300, period, 50 * period)
    hits = [totals(published(part, 100)[2], "hits") for part in (requests, requests[:7500])]
    assert (hits[0] - hits[1]) / 7500 > 100 / 300 - 0.015


def test_weights_learned_from_a_loop_do_not_outlast_its_rhythm():
    """Until the rhythm is confirmed, the crawler's visit to one edge predicts that to the next."""
    first = loop(1500, 12, 240)
    both = Requests.concat([first, Requests.of(first.time + HOUR, first.video, "e1")])
    both = both[np.argsort(both.time, kind="stable")]
    hits = [totals(published(part, 100)[2], "hits") for part in (both, both[:30_000])]
    assert (hits[0] - hits[1]) / 30_000 > 100 / 1500 - 0.001


def test_without_rhythms_nothing_is_learned_of_a_loop():
    tick = last_tick(published(loop(300, 1, 10), 100, rhythms=False, calibration=False)[1])
    assert tick.timing is None and not tick.scheduled.any()


def test_the_rhythm_is_the_rate_of_return_at_the_loops_period_and_nowhere_else():
    rhythm = last_tick(published(loop(300, 2, 80), 100)[1]).timing.rhythm
    step = step_of(2 * HOUR)
    assert set(np.nonzero(rhythm)[1]) == {step}
    # Every video waits from the step's start to the period's end, and is then asked for.
    rate = HOUR / (2 * HOUR - STARTS[step])
    assert 0.75 * rate < rhythm[class_of(2 * HOUR, 1.0), step] <= rate


def test_the_rhythm_takes_the_robots_requests_and_leaves_the_viewers():
    ticks = published(with_viewers(loop(200, 2, 60)), 100)[1]
    late = [decode_intensities(t) for t in ticks[len(ticks) // 2 :] if t["type"] == "intensities"]
    scheduled = np.concatenate([tick.scheduled for tick in late])
    is_robot = np.array([video.startswith("r") for tick in late for video in tick.videos])
    assert scheduled[is_robot].mean() > 0.8 and scheduled[~is_robot].mean() < 0.1


def has_rhythm(message):
    timing = decode_intensities(message).timing
    return timing is not None and timing.rhythm.any()


def long_tail(count, hours):
    """Independent requests for 3,000 videos of fixed popularity, so there is no rhythm to find."""
    random, popularity = np.random.default_rng(0), 1 / np.arange(30, 3030)
    time = np.sort(START + np.floor(random.uniform(0, hours * HOUR, count)))
    videos = random.choice(3000, count, p=popularity / popularity.sum())
    return Requests.of(time, [f"v{video}" for video in videos], "e0")


def test_a_sparse_trace_without_crawlers_is_decided_as_if_rhythms_were_off():
    requests, model = long_tail(20_000, 60 * 24), {"tick_hours": 24, "key_groups": 1}
    with_rhythms = decisions(requests, 300, 10**6, **model)
    assert with_rhythms == decisions(requests, 300, 10**6, rhythms=False, **model)


@pytest.mark.parametrize(("rounds", "is_used"), [(2, False), (6, True)])
def test_a_rhythm_is_used_only_once_it_has_predicted_later_requests(rounds, is_used):
    hours = 20.2 + 5 * np.repeat(np.arange(rounds), 300)
    crawler = at_hours(*((hour, f"r{i % 300}", "e0") for i, hour in enumerate(hours)))
    both = Requests.concat([crawler, long_tail(6000, 60)])
    ticks = published(both[np.argsort(both.time, kind="stable")], 100, key_groups=1)[1]
    assert any(has_rhythm(tick) for tick in ticks if tick["type"] == "intensities") == is_used


def test_ages_that_are_unknown_after_an_upgrade_make_no_rhythm():
    requests, videos = long_tail(20_000, 100), video_group()
    edges = EdgeGroup(ModelSettings(), CacheSettings(capacity="100"), None, lambda: 0.0)
    for number, batch in enumerate(batches(requests, 500)):
        if number == 32:  # format 1 stored none of these
            edges.storage.videos.records["idle"] = np.inf
            edges.storage.edges.vectors("rhythm_counts")[:] = 0
        updates = feed(videos, batch)
        list(edges.advance(updates, Fetches.none(), batch.time[-1]))
        assert not edges.storage.edges.records["has_rhythm"].any()


def test_explain_ranks_a_crawled_cache_as_the_job_does_and_shows_the_rhythm():
    decided, ticks, _ = published(with_viewers(loop(200, 2, 60)), 100)
    history = IntensityHistory()
    for tick in ticks:
        if tick["type"] == "intensities" and tick["edge"] == "e0":
            history.add(decode_intensities(tick))
    held = [m for m in decided if m["type"] == "contents" and m["edge"] == "e0"][-1]["videos"]
    explained = [history.explain(video) for video in held]
    priorities = np.array([e.priority for e in explained])
    assert (priorities[1:] < priorities[:-1] * 1.01).all()
    rhythms = [e.parts["rhythm"] for e in explained if e.video.startswith("r")]
    assert min(rhythms) < 0 < max(rhythms)  # some are not due yet, and some are


def test_batches_and_sweeps_change_no_decision(monkeypatch):
    requests, cache = with_viewers(loop(200, 2, 60)), {"write_budget": "50%"}
    usual = changes(decisions(requests, 100, 10**6, cache, window_requests=256))
    monkeypatch.setattr("operators.edges.group.SPARE_VIDEOS", -1e9)
    assert changes(decisions(requests, 100, 97, cache, window_requests=256)) == usual
