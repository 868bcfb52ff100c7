import math
from collections import defaultdict

import numpy as np
import pytest

from operators.model import kernels
from operators.stream.updates import REFITTED, REFRESH, REQUEST, SILENCE
from tests.support import reference
from tests.support.streams import HOUR, START, at_hours, feed, stream, video_group, window


def silences(updates):
    silent = updates[updates.kind == SILENCE]
    return list(zip((silent.time - START) / HOUR, silent.video, silent.edge, strict=True))


def test_a_negative_event_falls_exactly_12_hours_after_the_last_request():
    group = video_group()
    requests = at_hours(
        (0, "once"), (1, "twice"), (2, "twice", "B"), (12.5, "twice"), (40, "twice")
    )
    assert silences(feed(group, requests, through=START + 52 * HOUR - 1)) == [
        (12, "once", "A"),
        (14, "twice", "B"),
        (24.5, "twice", "A"),
    ]
    assert silences(feed(group, requests[:0], through=START + 900 * HOUR)) == [(52, "twice", "A")]


def test_negative_events_can_be_turned_off():
    assert not silences(feed(video_group(negative_events=False), stream()))


def test_silences_awaited_before_they_were_turned_off_do_not_outlive_their_videos():
    before, after = video_group(), video_group(negative_events=False, forget_after=24)
    feed(before, at_hours((0, "v")))
    after.restore(before.snapshot())
    assert not len(feed(after, at_hours((0, "v"))[:0], through=START + 200 * HOUR))
    assert not len(after.videos)


def test_states_equal_those_of_a_plain_loop_over_events():
    scales = np.array([0.5, 5, 100])
    requests = stream(1500, videos=40)
    requests = requests[np.diff(requests.time, prepend=0) > 0]
    updates = feed(video_group(time_scales=tuple(scales)), requests)
    asked, negatives = defaultdict(list), defaultdict(list)
    for time, video, edge, negative in zip(
        requests.time, requests.video, requests.edge, requests.negative, strict=True
    ):
        (negatives if negative else asked)[video, edge].append((time - START) / HOUR)
    for pair, times in asked.items():
        negatives[pair] += [
            a + 12 for a, b in zip(times, [*times[1:], math.inf], strict=True) if b >= a + 12
        ]

    assert {REQUEST, SILENCE, REFRESH} <= set(updates.kind)
    for due, video, edge, state in zip(
        updates.due, updates.video, updates.edge, updates.state, strict=True
    ):
        now = (due - START) / HOUR + 1e-9
        own = [
            reference.sums(now, asked[video, edge], negatives[video, edge], 0, 1 / s, 1.5)
            for s in scales
        ]
        elsewhere = [
            t for other in ("e0", "e1", "e2") if other != edge for t in asked[video, other]
        ]
        others = [reference.sums(now, elsewhere, [], 0, 1 / s, 1.5)[0] for s in scales]
        count = sum(t < now for t in asked[video, edge])
        assert state[:3] == pytest.approx([own[-1][2], own[-1][1], count], rel=1e-5, abs=1e-6)
        own_sent, others_sent = np.split(state[kernels.PHI :], 2)
        assert own_sent == pytest.approx([s[0] for s in own], rel=1e-5, abs=1e-6)
        # The others' Φ is a difference of 32-bit sums, so its error goes by their size.
        assert own_sent + others_sent == pytest.approx(
            np.add([s[0] for s in own], others), rel=1e-5, abs=1e-6
        )


def test_a_late_request_counts_with_its_proper_decay():
    requests = at_hours((0, "v"), (1, "v"))
    updates = feed(video_group(time_scales=(2.0,)), requests, due=START + np.array([0, 3 * HOUR]))
    assert updates.state[-1, kernels.PHI] == pytest.approx(math.exp(-3 / 2) + math.exp(-2 / 2))


def test_a_request_refreshes_only_a_few_of_many_edges():
    updates = feed(
        video_group(refresh_growth=0), at_hours(*((n / 100, "v", f"e{n % 50}") for n in range(200)))
    )
    assert np.unique(updates.due, return_counts=True)[1].max() == 5
    assert len(set(updates.edge[updates.kind == REFRESH][-60:].tolist())) == 50


def test_the_truncated_refit_agrees_with_an_untruncated_one():
    requests = stream(6000, hours=300, videos=12, edges=1)

    def last_fit(truncation):
        updates = feed(video_group(model="paper", truncation=truncation), requests)
        fitted = updates[updates.kind == REFITTED]
        return fitted.state[fitted.due == fitted.due.max()]

    whole = last_fit(1e-300)
    assert last_fit(math.exp(-9)) == pytest.approx(whole, rel=0.01, abs=2e-3)
    assert last_fit(0.99) != pytest.approx(whole, rel=0.01, abs=2e-3)


def test_a_refit_leaves_the_state_that_its_new_alpha_implies():
    random, truth = np.random.default_rng(0), (2, 0.8, 0.01, 0)
    hours = reference.simulate(truth, np.empty(0), window(end=40.0), random)
    requests = at_hours(*((h, "v") for h in hours))
    updates = feed(video_group(model="paper", rho_omega=1), requests)
    assert updates.state[:, kernels.ALPHA].max() > 1e-3
    for due, video, state in zip(
        updates.due[-300:], updates.video[-300:], updates.state[-300:], strict=True
    ):
        times = requests.time[requests.video == video][: int(state[kernels.COUNT])] / HOUR
        phi, gamma_sum, _ = reference.sums(
            due / HOUR + 1e-8, times, [], state[kernels.ALPHA], 0.5, 1.5
        )
        assert state[[kernels.PHI, kernels.GAMMA_SUM]] == pytest.approx([phi, gamma_sum], rel=1e-3)


@pytest.mark.parametrize("model", ["pooled", "paper"])
def test_silent_videos_are_forgotten_and_the_rest_are_unharmed(model):
    rows = [row for h in range(2000) for row in ((h, f"new{h}"), (h, "old", "AB"[h % 2]))]
    group = video_group(model=model, forget_after=48)
    updates = feed(group, at_hours(*rows))
    assert len(group.videos) < 200 and len(group.pairs) < 200
    assert updates.state[updates.video.texts() == "old", kernels.COUNT].max() == 1000
    assert [hours for hours, *_ in silences(updates)] == list(range(12, 2000))
