import numpy as np
import pytest

from operators.records import Requests
from pipeline.evaluation.validity import logged_share
from pipeline.evaluation.workload import Workload

VIEWINGS = 3000


def share_of(position_of, logged):
    """Viewers watch a few segments, switch renditions often, and now and then seek."""
    random = np.random.default_rng(0)
    lengths = random.geometric(1 / 12, VIEWINGS)
    client = np.repeat(np.arange(VIEWINGS), lengths)
    count = len(client)
    played = np.cumsum(np.where(random.random(count) < 0.02, 40, 1))
    index = played - np.repeat(played[np.cumsum(lengths) - lengths], lengths)
    columns = {"part": index + 1, "client": client + 1, "position": position_of(index)}
    rendition = random.choice(["lo/*", "hi/*"], count, p=[0.3, 0.7])
    rows = Requests.of(range(count), (client % 50).astype(str), rendition=rendition, **columns)
    workload = Workload.of([rows[random.random(count) < logged]], parts=True)
    return logged_share(workload.first_rows(count))


@pytest.mark.parametrize("logged", [1, 0.5, 0.1])
@pytest.mark.parametrize("step", [1, 180_000, 2**20])
def test_the_logged_share_is_estimated_from_indexes_times_and_offsets(step, logged):
    assert share_of(lambda index: index * step, logged) == pytest.approx(logged, abs=0.04)


@pytest.mark.parametrize("logged", [1, 0.5, 0.1])
@pytest.mark.parametrize("unit", [1, 2**19])
def test_byte_ranges_of_any_length_are_followed_by_their_ends(unit, logged):
    random, count = np.random.default_rng(0), 20 * VIEWINGS
    size = random.integers(2**19, 2**22, (VIEWINGS, 20), endpoint=True) // unit * unit
    position, client = (size.cumsum(axis=1) - size).ravel(), np.arange(count) // 20
    columns = {"part": position + 1, "client": client + 1, "position": position}
    rows = Requests.of(range(count), ["v"] * count, size=size.ravel(), rendition="*", **columns)
    workload = Workload.of([rows[random.random(count) < logged]], parts=True)
    assert logged_share(workload.first_rows(count)) == pytest.approx(logged, abs=0.04)


def test_segments_of_uneven_length_give_no_estimate():
    starts = np.cumsum(np.random.default_rng(1).integers(90_000, 900_000, 2000))
    assert share_of(starts.take, logged=1) is None
