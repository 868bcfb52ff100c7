from dataclasses import replace

import numpy as np
import pytest

from hrs_cache import CacheMirror
from operators.records import ALL_EDGES, Requests
from tests.support.streams import (
    HOUR,
    START,
    changes,
    decisions,
    published,
    segments,
    stream,
    totals,
)

CACHES = {"5": {}, "20kB": {"parts": True}, "21kB": {"partial": True}}


def with_pins(requests, *pins):
    """Add rows of (hour, edge, hour until which "premiere" is pinned, size)."""
    hour, edge, until, size = map(np.array, zip(*pins, strict=True))
    rows = Requests.of(
        START + hour * HOUR, ["premiere"], edge, size, pinned_until=START + until * HOUR
    )
    rows = Requests.concat([requests, rows])
    return rows[np.argsort(rows.time, kind="stable")]


def moves(decided, edge):
    """Return the hours at which an edge admitted and evicted the premiere."""
    return [
        [
            (c["time"] - START) / HOUR
            for c in changes(decided)
            if c["edge"] == edge and "premiere" in c[k]
        ]
        for k in ("admit", "evict")
    ]


def traffic(cache):
    return segments() if cache else stream(1500, hours=12, edges=2)


@pytest.mark.parametrize(("capacity", "cache"), CACHES.items())
def test_a_pinned_video_is_held_until_its_time_at_its_edge(capacity, cache):
    usual = traffic(cache)
    requests = with_pins(usual, (2, "e0", 8, 0))
    decided, ticks, reports = published(requests, capacity, cache)
    (admitted,), (evicted,) = moves(decided, "e0")
    assert admitted == 2 and 8 <= evicted < 9
    assert moves(decided, "e1") == [[], []]
    assert [c["prefetch"] for c in changes(decided) if "prefetch" in c] == [["premiere"]]
    assert totals(reports, "requests") == np.count_nonzero(~usual.negative)
    told = [t["pinned_until"][t["videos"].index("premiere")] for t in ticks if "pinned_until" in t]
    assert told[0] == START + 8 * HOUR
    assert changes(decisions(requests, capacity, 37, cache)) == sorted(
        changes(decided), key=lambda change: change["edge"]
    )


def test_a_pin_for_all_edges_reaches_new_ones_and_a_later_pin_overrules_it():
    usual = traffic({})
    late = usual[(usual.edge == "e0") | (usual.time > START + 3 * HOUR)]
    decided = decisions(with_pins(late, (1, ALL_EDGES, 100, 0), (6, "e0", 6, 0)), 5)
    (admitted,), (evicted,) = moves(decided, "e0")
    assert admitted == 1 and 6 <= evicted < 7
    (admitted,), evictions = moves(decided, "e1")
    assert 3 < admitted < 3.2 and not evictions


def test_a_warmed_video_stays_whole_and_takes_its_room():
    warming = segments(edges=1)[:20]
    position = np.arange(20)
    warming = replace(
        warming,
        time=START + HOUR + 1.0 + position,
        video=np.full(20, "premiere", object),
        size=np.full(20, 500),
        part=1 + position,
        rendition=np.full(20, "1/*", object),
        position=position,
    )
    requests = with_pins(Requests.concat([segments(edges=1), warming]), (1, "e0", 100, 10_000))
    decided, ticks, _ = published(requests, "20kB", {"partial": True})
    mirror, held = CacheMirror(), {}
    for message in decided:
        mirror.apply(message)
    assert all(mirror.wants("premiere", f"1/{n}") for n in range(30))
    for tick in ticks:
        held |= zip(tick["videos"], tick.get("held_bytes", ()), strict=False)
    assert held["premiere"] == 10_000 and 15_000 < sum(held.values()) <= 20_000


@pytest.mark.parametrize("cache", [{"parts": True}, {"partial": True}, {}])
def test_a_pin_larger_than_the_edge_is_refused_and_costs_nothing(cache):
    usual = segments(edges=1) if cache else stream(1500, hours=12, edges=1, sizes=True)
    decided, _, reports = published(with_pins(usual, (2, "e0", 100, 20_001)), "20kB", cache)
    assert moves(decided, "e0") == [[], []] and totals(reports, "refused_pins") == 1
    alone = published(usual, "20kB", cache)[2]
    assert totals(reports, "hits") == pytest.approx(totals(alone, "hits"), rel=0.01)
    _, _, reports = published(with_pins(usual, (2, "e0", 5, 20_001)), "20kB", cache)
    assert totals(reports, "refused_pins") == 0, "it has ended"


def test_a_video_counts_once_while_it_is_warmed():
    position = np.arange(20)
    warming = Requests.of(
        START + 6.3 * HOUR + position,
        ["premiere"],
        "e0",
        500,
        False,
        1 + position,
        7,
        False,
        "1/*",
        position,
    )
    usual = segments(edges=1)
    usual = usual[usual.time < START + 6.5 * HOUR]  # it ends before the next tick
    requests = with_pins(Requests.concat([usual, warming]), (6.25, "e0", 100, 10_000))
    assert totals(published(requests, "20kB", {"partial": True})[2], "used") > 17_000
