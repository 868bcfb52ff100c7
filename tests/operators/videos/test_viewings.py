import numpy as np
import pytest

from operators.records import Requests
from operators.stream.ordering import in_order
from operators.stream.requests import KeyedRequests
from operators.videos.viewings import ViewingTracker
from tests.support.streams import batches


def traffic(count=30_000):
    draw = np.random.default_rng(0).integers
    names = [[f"n{i}" for i in draw(most, size=count)] for most in (30, 2)]
    time = np.r_[np.zeros(count // 10), draw(3000, size=count - count // 10)]
    numbers = [draw(most, size=count) for most in (2, 3, 150, 2)]
    return KeyedRequests.of(Requests.of(time, *names, numbers[0], False, *numbers[1:]))


def test_ties_are_ordered_by_their_content():
    r = in_order(traffic())
    rows = list(zip(r.due, r.video_key, r.edge_key, r.size, r.part, r.whole_file, strict=True))
    assert rows == sorted(rows)


@pytest.mark.parametrize("size", [100, 30_000])
def test_folding_agrees_with_a_dict_of_clients(size):
    r, latest, expected = in_order(traffic()), {}, []
    for time, *viewing, part, whole in zip(
        r.due, r.video_key, r.edge_key, r.client, r.part, r.whole_file, strict=True
    ):
        before, download = latest.get(tuple(viewing), (-np.inf, 0))
        if folds := viewing[2] and part:
            latest[tuple(viewing)] = time, part * whole
        expected.append(not folds or time - before > 300 or (whole and part == download))
    viewings = ViewingTracker(300)
    starts = np.concatenate([viewings.starts(batch) for batch in batches(r, size)])
    assert starts.tolist() == expected and not all(expected)
    assert len(viewings.open) < len(latest)


def test_without_clients_a_viewing_starts_where_earlier_ones_did():
    rows = [(0, 10), (5, 20), (6, 10), (10, 30), (11, 20), (900, 20), (901, 30), (902, 10)]
    time, part = zip(*rows, strict=True)
    requests = KeyedRequests.of(Requests.of(time, "v", part=part))
    assert np.flatnonzero(ViewingTracker(300, parts=True).starts(requests)).tolist() == [0, 2, 5, 7]


def test_viewers_behind_one_address_are_told_apart_where_they_begin():
    # Audio at 1 s, another rendition at 4 s, and further viewers at 60 s and 90 s.
    rows = [(0, 0), (1, 0), (4, 0), (8, 1), (50, 6), (60, 0), (61, 0), (62, 7), (68, 1), (90, 0)]
    time, position = map(np.array, zip(*rows, strict=True))
    rows = Requests.of(time, "v", part=position + 1, client=5, rendition="*", position=position)
    starts = ViewingTracker(300, parts=True).starts(KeyedRequests.of(rows))
    assert time[starts].tolist() == [0, 60, 90]
