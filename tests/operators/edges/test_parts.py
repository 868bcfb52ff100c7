"""--parts and --partial, seen through the whole flow."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from hrs_cache import CacheMirror
from operators.edges.output.decisions import TopVideos
from operators.records import EdgeTotals, Requests
from tests.support.disk import drive_cache, keep_whole_videos, named_rows
from tests.support.streams import START, changes, decisions, play, published, segments, totals

PARTS, PARTIAL = {"parts": True}, {"partial": True}


def follow(messages):
    mirror = CacheMirror()
    for message in messages:
        mirror.apply(message)
    return mirror


def merged(*batches):
    rows = Requests.concat(batches)
    return rows[np.argsort(rows.time, kind="stable")]


def sent(*rows):
    """Requests from rows of (seconds, video, part, bytes, client)."""
    time, video, part, size, client = zip(*sorted(rows), strict=True)
    return Requests.of(START + np.array(time), video, "e0", size, part=part, client=client)


def last_tally(reports):
    return [report for report in reports if isinstance(report, EdgeTotals)][-1]


@pytest.mark.parametrize(
    ("cache", "model"),
    [
        (PARTS, {}),
        (PARTIAL, {}),
        (PARTS | {"delay": 0}, {"model": "paper"}),
        (PARTIAL | {"delay": 20, "objective": "hits"}, {"viewing_gap": 0}),
        (PARTIAL | {"prefetch_budget": 0.2}, {}),
    ],
)
def test_the_totals_are_close_to_those_of_a_driven_cache(cache, model):
    requests = segments(edges=1)
    decided, ticks, reports = published(requests, "30kB", cache, **model)
    served, wanted = drive_cache(requests, decided, 30_000, cache.get("delay", 5))
    assert totals(reports, "bytes_hit") == pytest.approx(served.total(), rel=0.01)
    assert 0.1 < served.total() / requests.size.sum() < 0.9
    assert last_tally(reports).used / 30_000 == pytest.approx(wanted, abs=0.04)
    assert 0.8 < wanted <= 1
    told = {
        video: size
        for t in ticks
        if t["type"] == "intensities"
        for video, size in zip(t["videos"], t["held_bytes"], strict=True)
    }
    assert sum(told.values()) == last_tally(reports).used


@pytest.mark.parametrize("hours", [12, 0.5])
def test_a_consumer_that_keeps_whole_videos_never_overfills(hours):
    requests = segments(edges=1, hours=hours)
    decided = decisions(requests, "30kB", cache=PARTS)
    assert not any("stretches" in message for message in decided)
    assert keep_whole_videos(requests, decided, 30_000) > 0.1 * requests.size.sum()


def test_partial_keeps_the_beginnings_of_more_videos_if_viewers_leave_early():
    requests = segments(3000, hours=48, videos=300, edges=1, impatient=True)
    whole, partial = (decisions(requests, "20kB", cache=cache) for cache in (PARTS, PARTIAL))
    served = [drive_cache(requests, decided, 20_000)[0].total() for decided in (whole, partial)]
    assert served[1] > 1.05 * served[0]
    mirror = follow(partial)
    starts, ends = (sum(mirror.wants(v, f"1/{n}") for v in mirror.videos) for n in (0, 15))
    assert starts > 1.5 * ends > 0


@pytest.mark.parametrize(
    ("name", "first", "step"),
    [("t*.m4s", 0, 360_360), ("t*.m4s", 10**14, 360_360), ("*.ts", 7000, 1), ("a.mp4@*", 0, 2**20)],
)
def test_positions_may_be_times_or_byte_offsets(name, first, step):
    numbered = segments(2000, hours=48, videos=300, edges=1, impatient=True)
    names = np.array([pattern.replace("*", name) for pattern in numbered.rendition], object)
    scaled = replace(numbered, rendition=names, position=first + numbered.position * step)
    served = [
        drive_cache(requests, decisions(requests, "20kB", cache=PARTIAL), 20_000)[0].total()
        for requests in (numbered, scaled)
    ]
    assert served[1] == pytest.approx(served[0], rel=0.02)


def test_the_top_videos_under_partial_are_the_most_watched():
    requests = segments(3000, hours=24, videos=400, edges=1, impatient=True)
    *_, reports = published(requests, "100kB", PARTIAL)
    top = [report for report in reports if isinstance(report, TopVideos)][-1]
    assert [video for video, _ in Counter(requests.video).most_common(2)] == [*top.videos[:2]]


def test_contents_repeat_what_the_changes_have_said(monkeypatch):
    monkeypatch.setattr("pipeline.messages.decisions.MESSAGE_BYTES", 200)
    requests = segments(edges=1, impatient=True)
    decided = decisions(requests, "10kB", cache=PARTIAL | {"contents_hours": 1})
    parts = {(video, part) for _, video, part, _ in named_rows(requests)}
    by_changes, compared = follow(decided[:1]), 0
    for i, message in enumerate(decided):
        if message["type"] == "change":
            by_changes.apply(message)
        elif message["part"] == message["parts"] > 1:
            late = follow(decided[i + 1 - message["parts"] : i + 1])
            assert {p for p in parts if late.wants(*p)} == {
                p for p in parts if by_changes.wants(*p)
            }
            compared += 1
    assert compared > 5


def test_parts_are_kept_for_a_viewer_who_is_behind_another():
    background = segments(1500, hours=12, videos=400, edges=1)
    rows = [(36_000 + lag + 20 * n, n, -1 - lag) for lag in (0, 300) for n in range(100)]
    time, position, client = map(np.array, zip(*sorted(rows), strict=True))
    pair = Requests.of(
        START + time, "rare", "e0", 100, False, 1 + position, client, False, "1/*", position
    )
    both = merged(background, pair)
    served = drive_cache(both, decisions(both, "10kB", cache=PARTIAL), 10_000)[0]
    assert served["rare"] > 0.5 * 100 * 100


def test_a_token_in_every_name_leaves_the_decisions_valid():
    requests = segments(edges=1, videos=2)
    tokens = np.array([f"{number}x/*" for number in range(len(requests))], object)
    unique = replace(requests, rendition=tokens, part=np.arange(len(requests)) + 1)
    assert follow(decisions(unique, "30kB", cache=PARTIAL)).in_step


@pytest.mark.parametrize("seed", range(6))
def test_odd_sizes_names_and_pins_leave_the_decisions_whole_and_repeatable(seed):
    random = np.random.default_rng(seed)
    usual = segments(300, hours=[0.05, 3][seed % 2], videos=[3, 60, 400][seed % 3], seed=seed)
    is_loose, is_pin = (random.random(len(usual)) < share for share in (0.3, 0.004))
    requests = replace(
        usual,
        rendition=np.where(is_loose, "", usual.rendition).astype(object),
        size=(usual.size * random.choice([1, 1, 0, 0.3, 40], len(usual))).astype(int),
        pinned_until=is_pin * (usual.time + random.choice([-5, 100, 9000], len(usual))),
    )
    capacity, cache = ["500B", "8kB"][seed // 3], PARTIAL | {"default_size": "300B"}
    decided, ticks, reports = published(requests, capacity, cache)
    assert changes(decisions(requests, capacity, 211, cache)) == sorted(
        changes(decided), key=lambda change: change["edge"]
    )
    assert len(list(play(decided))) > 20
    held = {
        (t["edge"], video): size
        for t in ticks
        for video, size in zip(t["videos"], t.get("held_bytes", ()), strict=False)
    }
    assert sum(held.values()) == totals(reports, "used") <= totals(reports, "capacity")


def test_the_model_counts_viewings_and_not_segments():
    requests = segments()
    assert totals(published(requests, "30kB", PARTS)[2], "viewings") == len(set(requests.client))


@pytest.mark.parametrize("cache", [PARTS, PARTIAL])
def test_batches_sweeps_and_the_values_of_clients_change_no_decision(monkeypatch, cache):
    requests = segments(videos=400)
    monkeypatch.setattr("operators.edges.group.SPARE_VIDEOS", 0)
    monkeypatch.setattr("operators.edges.parts.storage.SPARE_STRETCHES", 0)
    usual = changes(decisions(requests, "20kB", cache=cache, window_requests=256))
    monkeypatch.setattr("operators.edges.parts.storage.LEAST_SWEPT", 0)
    monkeypatch.setattr("operators.videos.viewings.MIN_SWEEP_ROWS", 0)
    others = replace(requests, client=~requests.client * 7919)
    assert changes(decisions(others, "20kB", 97, cache, window_requests=256)) == usual


def test_an_aborted_or_empty_response_makes_no_new_or_smaller_part():
    sizes = (40, 100, 30, 100)
    rows = [(10 * i, "v", 1, size, i + 1) for i, size in enumerate(sizes)] + [(50, "v", 0, 0, 9)]
    tally = last_tally(published(sent(*rows), "1kB", PARTS)[2])
    assert (tally.used, tally.bytes_written, tally.hits, tally.requests) == (100, 100, 3, 5)


def test_a_video_that_outgrows_the_disk_leaves():
    requests = sent(*((100 * i, "long", i + 1, 100, 1) for i in range(30)))
    decided, _, _ = published(requests, "1kB", PARTS)
    keep_whole_videos(requests, decided, 1000)
    assert ["long"] in [c["evict"] for c in changes(decided)]


@pytest.mark.parametrize("joins_every", [30, 1200])
@pytest.mark.parametrize(("cache", "first"), [(PARTS, 0), (PARTIAL, 0), (PARTIAL, 10**7)])
def test_a_live_channel_does_not_take_over_the_disk(joins_every, cache, first):
    on_demand = segments(1500, hours=24, edges=1)
    live = sent(
        *(
            (at + 8 + viewer % 20, "live", at // 30 + 1, 100, -1 - viewer)
            for viewer, joined in enumerate(range(0, 24 * 3600, joins_every))
            for at in range(joined, min(joined + 4 * joins_every, 24 * 3600), 30)
        )
    )
    live = replace(live, rendition=np.full(len(live), "*", object), position=first + live.part)
    _, ticks, reports = published(merged(on_demand, live), "200kB", cache)
    told = (dict(zip(t["videos"], t.get("held_bytes", ()), strict=False)) for t in ticks[-20:])
    held = [sizes.get("live", 0) for sizes in told]
    assert np.mean(held) < 200_000 / 4  # it brings 288 kB per day
    alone = totals(published(on_demand, "200kB", cache)[2], "bytes_hit")
    assert totals(reports, "bytes_hit") > 0.95 * alone + 0.5 * live.size.sum() * (joins_every < 60)
