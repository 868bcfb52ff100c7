from dataclasses import replace

import numpy as np

from hrs_cache import CacheMirror
from operators.settings import CacheSettings, ModelSettings
from pipeline.explain.history import IntensityHistory
from pipeline.explain.plot import draw
from pipeline.explain.source import IntensitySource
from pipeline.explain.text import in_words, listing_in_words
from tests.support.monitoring import tick
from tests.support.streams import HOUR, START, at_hours


def test_what_an_abandoned_run_said_later_is_forgotten():
    history = IntensityHistory("a")
    history.add(tick("a", "b"))
    history.add(tick("lost", time=START + 2 * HOUR))
    history.add(tick("c", time=START + HOUR))
    assert {e.video for e in history.ranking().listing(9, 0).top} == {"a", "b", "c"}
    assert [moment.time for moment in history.timeline] == [START, START + HOUR]


def test_under_parts_worth_ranks_and_holdings_show():
    history = IntensityHistory()
    history.add(tick("old"))  # from before the job was started anew with --parts
    history.add(tick("a", "b", worth=[9.0, 1.0], held_bytes=[15 * 10**8, 7], held_parts=[12, 1]))
    listing = history.ranking().listing(9, 0)
    a, b = listing.top
    assert (a.video, a.priority, a.cutoff) == ("a", 9 * a.expected, b.expected)
    assert "holds      1.5 GB in 12 parts" in in_words(a)
    assert "7 B in 1 part " in listing_in_words(listing)


def test_a_pinned_video_ranks_first_until_its_pin_ends_and_sets_no_cutoff():
    history = IntensityHistory()
    history.add(tick("a", "b", "c", worth=[9.0, 1.0, 0.1]))
    history.add(tick("c", worth=[0.1], pinned_until=[START + HOUR]))
    listing = history.ranking().listing(9, 9)
    c, a, b = listing.top
    assert [(e.video, e.rank) for e in listing.top] == [("c", 1), ("a", 2), ("b", 3)]
    assert listing.weakest_cached == [a, b] and c.cutoff == b.priority > c.priority
    assert "It is pinned until 2023-11-14 23:13:20" in in_words(c)
    assert "pinned until 2023-11-14 23:13:20" in listing_in_words(listing)
    history.add(tick("a", worth=[3.0], time=START + HOUR))
    assert history.explain("c").pinned_until is None


def test_the_jobs_messages_carry_a_pin():
    requests = at_hours((0, "a"), (0.1, "a"), (0.2, "pinned"), (0.3, "a"), (0.4, "a"))
    requests = replace(requests, pinned_until=np.array([0, 0, START + 9 * HOUR, 0, 0]))
    source = IntensitySource(None, None)
    source.from_trace([requests], ModelSettings(), CacheSettings(capacity="1"))
    pinned = source.history.explain("pinned")
    assert (pinned.cached, pinned.rank, pinned.pinned_until) == (True, 1, START + 9 * HOUR)


def test_under_partial_it_says_and_draws_what_is_kept_against_the_reach():
    history = IntensityHistory("a")
    history.add(tick("a", reach=[[1, 3, 7, 15, 40]]))
    assert "keeps      not known" in in_words(history.explain("a"))

    history.mirror = CacheMirror()
    head = {"v": 1, "edge": "A", "time": START, "type": "contents", "seq": 1}
    stretches = {"720p/*.ts": [0, 4, 8], "$4k$/*.ts": []}
    history.mirror.apply(head | {"videos": ["a"], "stretches": {"a": stretches}})
    now = history.explain("a")
    words = " ".join(in_words(now).split())
    assert "75% to 1, 50% to 3, 25% to 7, 10% to 15, the furthest to 40" in words
    assert "keeps $4k$/*.ts: nothing 720p/*.ts: 0 to 3, from 8 on" in words

    reach, kept = draw(history.timeline, now).subfigs[1].axes
    shares, edges, _ = reach.patches[0].get_data()
    assert (list(shares), list(edges)) == ([75, 50, 25, 10], [-0.5, 1.5, 3.5, 7.5, 15.5])
    assert [t.get_text() for t in kept.get_yticklabels()] == ["$4k$/*.ts", "720p/*.ts", "any other"]
    bars = [path.get_extents() for path in kept.collections[3].get_paths()]
    assert [(bar.x0, bar.x1) for bar in bars] == [(-0.5, 3.5), (7.5, 40.5)]


def test_an_id_cannot_drive_the_terminal():
    history = IntensityHistory()
    history.add(tick("\x1b[2J\nx", edge="\x07"))
    words = listing_in_words(history.ranking().listing(9, 9)) + in_words(
        history.explain("\x1b[2J\nx")
    )
    assert words.replace("\n", "").isprintable()
