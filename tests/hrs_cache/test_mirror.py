import doctest
import io
import json
import random
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hrs_cache import CacheMirror, HrsError
from hrs_cache import mirror as mirror_module
from tests.support.decisions import change, contents


def fed(*messages):
    mirror = CacheMirror()
    for message in messages:
        mirror.apply(message)
    return mirror


def test_the_docstring_runs():
    failed, tried = doctest.testmod(mirror_module)
    assert tried and not failed


def test_the_program_in_the_docs_runs(monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/messages.md").read_text()
    messages = [change(1, ["a"]), change(1, ["a"]), change(2, ["b"], ["a"])]
    monkeypatch.setattr("sys.stdin", io.StringIO("\n".join(map(json.dumps, messages))))
    exec(re.search(r"```python(.*?)```", page, re.DOTALL)[1], {})
    assert capsys.readouterr().out == "fetch a\ndelete a\nfetch b\n"


def test_changes_from_the_first_need_no_contents():
    mirror = fed(change(1, ["a", "b"]), change(2, ["c"], ["a"]))
    assert (list(mirror.videos), mirror.seq, mirror.in_step) == (["b", "c"], 2, True)


def test_nothing_is_known_before_any_message():
    assert not CacheMirror().in_step


def test_repeats_change_nothing():
    first = change(1, ["a"])
    mirror = fed(first, change(2, ["b"], ["a"]))
    assert mirror.apply(first) == ([], [])
    assert list(mirror.videos) == ["b"] and mirror.in_step


def test_a_gap_freezes_the_mirror_until_contents():
    mirror = fed(change(1, ["a"]), change(3, ["c"]), change(4, ["d"]))
    assert list(mirror.videos) == ["a"] and not mirror.in_step
    assert mirror.apply(*contents(4, ["d", "c"])) == (["d", "c"], ["a"])
    assert mirror.in_step


@pytest.mark.parametrize("misfit", [change(2, ["a"]), change(2, [], ["z"])])
def test_a_change_that_does_not_fit_is_a_gap(misfit):
    mirror = fed(change(1, ["a"]), misfit)
    assert list(mirror.videos) == ["a"] and not mirror.in_step


def test_contents_after_a_restart_step_seq_back():
    mirror = fed(change(1, ["a"]), change(2, ["b"]), change(3, ["c"]), *contents(1, ["a"]))
    assert (mirror.seq, mirror.in_step) == (1, True)
    assert mirror.apply(change(2, ["x"])) == (["x"], [])
    assert list(mirror.videos) == ["a", "x"]


def test_parts_count_only_when_whole():
    one, two, three = contents(9, list("abcdef"), size=2)
    assert not fed(two, three).in_step
    assert not fed(one, three).in_step
    assert list(fed(one, two, two, three).videos) == list("abcdef")


def test_parts_of_two_sendings_are_not_mixed():
    old, new = contents(9, list("abcd"), size=2), contents(9, list("dcba"), size=2)
    assert list(fed(old[1], new[0]).videos) == []
    assert list(fed(old[0], *new).videos) == list("dcba")
    assert not fed(old[0], contents(10, list("wxyz"), size=2)[1]).in_step


def test_unknown_fields_and_types_are_ignored():
    mirror = fed({**change(1, ["a"]), "why": "hot"}, {"v": 1, "type": "weather"})
    assert list(mirror.videos) == ["a"]


def test_a_later_version_is_refused():
    with pytest.raises(HrsError, match="version 2"):
        fed({**change(1, ["a"]), "v": 2})


def test_a_malformed_message_is_refused_and_changes_nothing():
    mirror = fed(change(1, ["a"]))
    with pytest.raises(ValueError, match="admit"):
        mirror.apply({**change(2), "admit": "b"})
    assert (list(mirror.videos), mirror.seq, mirror.in_step) == (["a"], 1, True)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(0, 2**32), st.floats(0, 0.3), st.floats(0, 0.3))
def test_a_lossy_repeating_stream_never_misleads_and_converges(seed, loss, repetition):
    chance = random.Random(seed)
    truth, stream = [set()], []
    for seq in range(1, 40):
        evict = chance.sample(sorted(truth[-1]), len(truth[-1]) // 3)
        admit = chance.sample(sorted(set("abcdefghijklmnop") - truth[-1]), 2)
        truth.append(truth[-1] - set(evict) | set(admit))
        stream.append(change(seq, admit, evict))
        if chance.random() < 0.2:
            stream += contents(seq, sorted(truth[-1]), size=2)
    heard = []
    for message in stream[chance.randrange(len(stream)) :]:
        heard += [message] * (chance.random() >= loss)
        heard += heard[-chance.randint(1, 5) :] * (chance.random() < repetition)

    mirror, cache = CacheMirror(), set()
    for message in heard + contents(39, sorted(truth[-1]), size=2):
        admit, evict = mirror.apply(message)
        assert cache.issuperset(evict) and cache.isdisjoint(admit)
        cache = cache - set(evict) | set(admit)
        assert cache == set(mirror.videos) == truth[mirror.seq]
    assert mirror.in_step and cache == truth[-1]


def told(mirror, **fields):
    kind = {"type": "contents"} if "videos" in fields else {"admit": [], "evict": []}
    return mirror.apply(
        {"v": 1, "type": "change", "edge": "A", "time": 0, "seq": mirror.seq + 1} | kind | fields
    )


def wanted(mirror, video, rendition):
    return [n for n in range(12) if mirror.wants(video, rendition.replace("*", f"{n:03}"))]


def test_a_position_may_follow_a_track_s_digit():
    mirror = CacheMirror()
    told(mirror, videos=["a"], stretches={"a": {"s_1*.ts": [9, 11], "s_2*.ts": []}})
    assert [n for n in range(20) if mirror.wants("a", f"s_1{n}.ts")] == [9, 10]
    assert not mirror.wants("a", "s_29.ts")


def test_stretches_say_which_parts_of_a_video_are_wanted():
    mirror, high, low = CacheMirror(), "720p/seg-*-v1.ts", "360p/seg-*-v1.ts"
    told(mirror, videos=["a", "b"], stretches={"a": {high: [0, 3, 10], low: []}})
    assert (wanted(mirror, "a", high), wanted(mirror, "a", low)) == ([0, 1, 2, 10, 11], [])
    assert wanted(mirror, "b", high) == wanted(mirror, "a", "1080p/seg-*-v1.ts") == [*range(12)]
    assert mirror.wants("a", "720p/init.mp4")
    assert not mirror.wants("c", "720p/init.mp4")

    told(mirror, stretches={"a": {low: [2, 4]}})
    assert (wanted(mirror, "a", high), wanted(mirror, "a", low)) == ([0, 1, 2, 10, 11], [2, 3])
    told(mirror, evict=["a"])
    assert wanted(mirror, "a", high) == []
    told(mirror, admit=["a"], prefetch=["a"])
    assert (wanted(mirror, "a", low), mirror.prefetched) == ([*range(12)], ["a"])


def test_trimmed_names_the_videos_that_the_last_message_took_a_stretch_from():
    mirror = CacheMirror()
    told(mirror, videos=["a", "b"], stretches={"a": {"*": [0, 4]}})
    assert mirror.trimmed == []
    told(mirror, admit=["c"], stretches={"a": {"*": [0, 8]}, "b": {"*": [1]}, "c": {"*": []}})
    assert mirror.trimmed == ["b"]
    told(mirror, videos=["a", "b"], stretches={"a": {"*": [0, 2, 3]}})
    assert (mirror.trimmed, wanted(mirror, "b", "*")) == (["a"], [*range(12)])
    mirror.apply({"type": "unknown"})
    assert mirror.trimmed == []
