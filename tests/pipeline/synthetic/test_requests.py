from collections import Counter

import numpy as np
import pytest

from operators.records import Requests
from pipeline.synthetic.requests import BATCH_ROWS, START, generate
from pipeline.synthetic.settings import GenerateSettings


def trace(**settings):
    return Requests.concat(list(generate(GenerateSettings(**settings))))


@pytest.fixture(scope="module")
def fortnight():
    return trace(requests=300_000, videos=2000, days=14)


@pytest.mark.parametrize(
    "settings",
    [
        {"requests": 1, "videos": 1, "edges": 1, "days": 0.001},
        {"requests": 87_600, "videos": 500, "edges": 50, "days": 182.5},
        {"requests": 400_001, "videos": 200_000, "edges": 5, "days": 0.01},
    ],
)
def test_any_shape_gives_the_exact_count_in_order_and_in_bounded_batches(settings):
    batches = list(generate(GenerateSettings(**settings)))
    requests = Requests.concat(batches)
    assert len(requests) == settings["requests"]
    assert max(map(len, batches)) < 3 * BATCH_ROWS
    assert (np.diff(requests.time) >= 0).all()
    assert START <= requests.time[0] <= requests.time[-1] < START + settings["days"] * 86_400
    assert len(set(requests.video)) <= settings["videos"]
    assert len(set(requests.edge)) == settings["edges"]


def test_the_seed_alone_decides_the_requests():
    plain, sized = trace(requests=999), trace(requests=999, sizes=True)
    assert plain.time.tolist() == sized.time.tolist()
    assert (
        plain.video.tolist() == sized.video.tolist() != trace(requests=999, seed=1).video.tolist()
    )
    assert not plain.size.any()
    assert sized.size.all()
    assert len(set(zip(sized.video, sized.size, strict=True))) == len(set(sized.video))


def test_popularity_follows_zipfs_law(fortnight):
    counts = np.array([count for _, count in Counter(fortnight.video).most_common(500)])
    slope = np.polyfit(np.log(np.arange(1, 501)), np.log(counts), 1)[0]
    assert slope == pytest.approx(-0.9, abs=0.1)


def test_evenings_are_busier_than_mornings(fortnight):
    by_hour = np.bincount((fortnight.time // 3600 % 24).astype(int))
    assert by_hour[21] > 4 * by_hour[9]


def test_some_popular_videos_appear_late_then_rise_and_fade(fortnight):
    releases = 0
    for video, _ in Counter(fortnight.video).most_common(100):
        times = fortnight.time[fortnight.video == video]
        if 1 < (times[0] - START) / 86_400 < 7:
            daily = np.bincount(((times - times[0]) // 86_400).astype(int), minlength=7)
            releases += daily[:2].max() > 2 * daily[6]
    assert releases >= 5
