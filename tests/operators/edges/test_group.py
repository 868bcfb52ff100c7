"""What an edge decides, seen through the whole flow."""

import numpy as np
import orjson
import pytest

from operators.edges.group import EdgeGroup
from operators.records import Refit, Requests
from operators.settings import CacheSettings, ModelSettings
from operators.stream.updates import Fetches
from tests.support.streams import (
    HOUR,
    START,
    at_hours,
    changes,
    decisions,
    feed,
    play,
    published,
    stream,
    totals,
    video_group,
)

MINUTE = 1 / 60


def finally_held(messages):
    return list(play(messages))[-1][1]


@pytest.mark.parametrize("model", ["pooled", "paper"])
@pytest.mark.parametrize("budget", [0, 0.2])
def test_changes_keep_the_contract_and_contents_match_them(model, budget):
    messages = decisions(
        stream(),
        12,
        model=model,
        forget_after=24,
        cache={"prefetch_budget": budget, "contents_hours": 6},
    )
    after = {(c["edge"], c["seq"]): set(held) for c, held in play(messages)}
    assert max(map(len, after.values())) == 12
    assert len({(c["edge"], c["time"]) for c in changes(messages)}) == len(after)
    contents = [m for m in messages if m["type"] == "contents"]
    assert len(contents) > 30
    assert all(set(m["videos"]) == after.get((m["edge"], m["seq"]), set()) for m in contents)


@pytest.mark.parametrize(("capacity", "hours_apart"), [(30, range(20, 80)), (1000, [80])])
def test_contents_come_early_only_where_they_are_small_beside_the_changes(capacity, hours_apart):
    messages = decisions(
        stream(hours=400, edges=1, videos=900), capacity, cache={"contents_hours": 80}
    )
    times = [m["time"] for m in messages if m["type"] == "contents"]
    assert set(np.diff(times[2:-1]) / HOUR) <= set(hours_apart) and len(times) > 6


def test_without_a_budget_only_a_video_just_requested_comes_in():
    requests = stream()
    asked = set(zip(requests.time, requests.video, requests.edge, strict=True))
    admitted = {(c["time"], v, c["edge"]) for c in changes(decisions(requests)) for v in c["admit"]}
    assert admitted and admitted <= asked


def test_paper_holds_the_top_intensities_at_each_tick():
    decided, ticks, _ = published(stream(edges=1), 8, model="paper")
    held_at = {change["time"]: set(held) for change, held in play(decided)}
    latest, checked = {}, 0
    for tick in (t for t in ticks if t["type"] == "intensities"):
        for i, video in enumerate(tick["videos"]):
            beta, omega, gamma = (
                tick.get(n, [d] * (i + 1))[i] for n, d in (("beta", 1), ("omega", 1), ("gamma", 0))
            )
            at, phi = tick["time"] - tick["age"][i], tick["phi"][0][i] / 10_000
            latest[video] = at, beta, omega * phi, gamma * tick["psi"][i]
        if held := held_at.get(tick["time"]):
            rate = {
                video: beta
                + up * np.exp((at - tick["time"]) / HOUR * 0.5)
                - down * np.exp((at - tick["time"]) / HOUR * 1.5)
                for video, (at, beta, up, down) in latest.items()
            }
            assert len(held) == min(8, len(rate))
            assert (
                min(rate[v] for v in held)
                >= max((rate[v] for v in rate.keys() - held), default=0) - 1e-4
            )
            checked += 1
    assert checked > 50


def test_the_hits_counted_are_those_of_an_edge_that_obeys_after_the_delay():
    requests = stream(hours=5, edges=1)
    decided, _, reports = published(requests, 10, {"delay": 20})
    states = [(-np.inf, set()), *((c["time"] + 20, set(held)) for c, held in play(decided))]
    asked = requests[~requests.negative]
    acting = np.searchsorted([time for time, _ in states], asked.time) - 1
    assert totals(reports, "hits") == sum(
        v in states[i][1] for v, i in zip(asked.video, acting, strict=True)
    )
    assert totals(reports, "requests") == len(asked)
    assert totals(reports, "writes") == sum(len(c["admit"]) for c in changes(decided))


def test_prefetching_keeps_to_its_budget_and_fetches_what_other_edges_want():
    # Each release is a hit at A half an hour before it is one at B.
    rows = [
        (h + lag + i * MINUTE, f"v{h}", edge)
        for h in range(100)
        for edge, lag in (("A", 0), ("B", 0.5))
        for i in range(10)
    ]
    requests = at_hours(*sorted(rows))
    plain, ahead, tight = (
        published(requests, 5, {"prefetch_budget": b}, key_groups=1)[2] for b in (0, 0.2, 0.02)
    )
    assert totals(plain, "prefetches") == 0
    assert totals(ahead, "hits") > totals(plain, "hits") + 80
    assert 0 < totals(tight, "prefetches") <= 0.02 * len(requests)


def test_a_crowded_edge_publishes_its_own_events_and_other_edges_news_of_held_videos(monkeypatch):
    def rows(ticks):
        return {
            (tick["edge"], tick["time"], video): cached
            for tick in ticks
            if tick["type"] == "intensities"
            for video, cached in zip(tick["videos"], tick["cached"], strict=True)
        }

    requests = stream()
    usual, usual_ticks, _ = published(requests, 10)
    monkeypatch.setattr("operators.edges.group.SPARE_VIDEOS", 0)
    decided, ticks, _ = published(requests, 10)
    assert changes(decided) == changes(usual)
    kept = rows(ticks)
    left_out = {key: cached for key, cached in rows(usual_ticks).items() if key not in kept}
    assert len(left_out) > 100 and not any(left_out.values())
    own = set(zip(requests.edge, np.ceil(requests.time / HOUR) * HOUR, requests.video, strict=True))
    own |= {
        (t["edge"], t["time"], v) for t in ticks if t["type"] == "negative" for v in t["videos"]
    }
    assert own.isdisjoint(left_out)


def test_a_negative_event_in_the_input_counts_against_a_video():
    rows = [(i * MINUTE, video) for i in range(3) for video in ("pulled", "kept")]
    rows += [(4 * MINUTE, "pulled", "A", 0, True)] + [(5 * MINUTE, "new")] * 3
    assert finally_held(decisions(at_hours(*rows), 2)) == {"kept", "new"}


def test_a_failed_fit_keeps_the_old_weights_and_is_reported(monkeypatch):
    monkeypatch.setattr("operators.model.edge_fit.loss", lambda x, *_: (np.nan, x * np.nan))
    _, ticks, reports = published(stream(), 10)
    refits = [r for r in reports if isinstance(r, Refit)]
    assert refits and all("not finite" in refit.failure for refit in refits)
    assert len({str(t["model"]["weights"]) for t in ticks if "model" in t}) == 1


def test_a_gap_of_years_costs_few_ticks_and_refits_start_over():
    early, late = stream(seed=1), stream(seed=2)
    late = Requests(**vars(late) | {"time": late.time + 50 * 365 * 24 * HOUR})
    decided, _, reports = published(Requests.concat([early, late]), 10)
    assert sum(early.time[-1] < m["time"] < late.time[0] for m in decided) < 3 * 100
    assert sum(isinstance(r, Refit) and r.time > late.time[0] for r in reports) > 10


def test_no_message_outgrows_the_broker_at_any_capacity():
    names = [f"{i}" + '"\x01' * 400 for i in range(3000)]
    requests = Requests.of(np.r_[np.full(3000, START), START + 13 * HOUR], [*names, "last"])
    decided, ticks, _ = published(requests, 200_000)
    assert max(len(orjson.dumps(m)) for m in decided + ticks) < 900_000
    assert finally_held(decided) == {*names, "last"}
    assert {v for t in ticks if t["type"] == "negative" for v in t["videos"]} == set(names)


class TestBytes:
    @pytest.mark.parametrize("model", ["pooled", "paper"])
    @pytest.mark.parametrize("objective", ["hits", "bytes"])
    def test_the_cache_fills_but_never_overflows(self, model, objective):
        requests = stream(sizes=True)
        size = dict(zip(requests.video, requests.size, strict=True))
        cache = {"objective": objective, "edge_capacity": {"e0": "1kB"}}
        most = {}
        for change, held in play(decisions(requests, "3kB", cache=cache, model=model)):
            most[change["edge"]] = max(most.get(change["edge"], 0), sum(size[v] for v in held))
        assert most == {"e0": 1000, "e1": 3000, "e2": 3000}

    @pytest.mark.parametrize(("objective", "kept"), [("hits", "small"), ("bytes", "large")])
    def test_the_objective_decides_between_small_and_popular(self, objective, kept):
        rows = [(0, "large", "A", 1000)] * 3 + [(0.001, "small", "A", 100)]
        assert finally_held(decisions(at_hours(*rows), "1kB", cache={"objective": objective})) == {
            kept
        }

    def test_no_one_leaves_for_a_video_that_then_does_not_fit(self):
        rows = (
            [(0, "strong", "A", 500)] * 9
            + [(0, "weak", "A", 400)]
            + [(0.001, "large", "A", 900)] * 4
        )
        assert finally_held(decisions(at_hours(*rows), "1kB")) == {"strong", "weak"}

    def test_a_video_larger_than_the_cache_is_never_held(self):
        rows = [(0, "small", "A", 10)] + [(0.001, "huge", "A", 1001)] * 5
        assert finally_held(decisions(at_hours(*rows), "1kB", cache={"objective": "bytes"})) == {
            "small"
        }

    def test_a_missing_size_is_the_last_one_given_or_else_the_default(self):
        rows = [(0, "told", "A", 100), (0.001, "told"), (0.002, "a"), (0.003, "b")]
        held = finally_held(decisions(at_hours(*rows), "1kB", cache={"default_size": "900B"}))
        assert "told" in held and len(held) == 2

    @pytest.mark.parametrize(("size", "kept"), [(900, {"grows"}), (2000, {"other"})])
    def test_a_size_that_changes_takes_effect_at_once(self, size, kept):
        rows = [(0, "other", "A", 400), (0, "grows", "A", 400), (0.01, "grows", "A", size)]
        assert finally_held(decisions(at_hours(*rows), "1kB", cache={"objective": "bytes"})) == kept


def test_a_capacity_in_bytes_leaves_room_for_undecided_misses():
    requests = stream(videos=400, edges=1)
    requests = Requests(**vars(requests) | {"size": np.full(len(requests), 100)})
    assert max(len(held) for _, held in play(decisions(requests, "10kB"))) == 98
    assert max(len(held) for _, held in play(decisions(requests, "1kB"))) == 10


def test_the_order_of_stored_videos_does_not_depend_on_the_batches():
    """Sums over them would round differently, which in time changes decisions."""
    requests, orders = stream(2000, hours=5), []
    for size in (2000, 70):
        videos = video_group()
        edges = EdgeGroup(ModelSettings(), CacheSettings(capacity="10"), None, lambda: 0.0)
        for batch in np.split(
            np.arange(2000), np.searchsorted(requests.time, requests.time[size::size])
        ):
            list(
                edges.advance(
                    feed(videos, requests[batch]), Fetches.none(), requests.time[batch[-1]]
                )
            )
        orders.append(edges.storage.videos.records["key"].tolist())
    assert orders[0] == orders[1]
