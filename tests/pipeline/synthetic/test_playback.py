import numpy as np
import pytest

from operators.records import Requests
from pipeline.synthetic.playback import PARTS_PER_RENDITION, generate_parts, play
from pipeline.synthetic.requests import BATCH_ROWS, START
from pipeline.synthetic.settings import GenerateSettings, PlaybackSettings

STARTS = Requests.of(np.arange(4000.0), [f"v{n % 400}" for n in range(4000)])


def played(**habits):
    return Requests.concat(list(play([STARTS[:1500], STARTS[1500:]], PlaybackSettings(**habits))))


@pytest.mark.parametrize("requests", [1, 777, 200_000])
def test_the_count_is_exact_and_the_batches_are_ordered_and_bounded(requests):
    batches = list(generate_parts(GenerateSettings(requests=requests, days=3), PlaybackSettings()))
    time = Requests.concat(batches).time
    assert len(time) == requests
    assert (np.diff(time) >= 0).all()
    assert max(map(len, batches)) < 2 * BATCH_ROWS
    assert requests < 10**5 or (time[-1] - START) / 86_400 == pytest.approx(3, abs=0.2)


def test_a_viewing_fetches_consecutive_segments_from_its_request_on():
    rows = played(segment_seconds=4)
    rows = rows[np.argsort(rows.client, kind="stable")]
    continues = np.diff(rows.client) == 0
    firsts = rows[np.r_[True, ~continues]]
    assert (firsts.time.tolist(), firsts.video.tolist()) == (STARTS.time.tolist(), [*STARTS.video])
    assert set(np.diff(rows.part % PARTS_PER_RENDITION)[continues]) == {1}
    assert set(np.diff(rows.time)[continues].round(3)) == {0.4, 4}


def test_a_part_keeps_one_size_near_its_renditions_bit_rate():
    rows = played(renditions=(8, 1))
    parts = set(zip(rows.video, rows.part, strict=True))
    assert len(set(zip(rows.video, rows.part, rows.size, strict=True))) == len(parts)
    for rendition, size in [(1, 1.25e6), (2, 10e6)]:
        sizes = rows.size[rows.part // PARTS_PER_RENDITION == rendition]
        assert sizes.mean() == pytest.approx(size, rel=0.02)


def test_length_and_patience_are_medians():
    whole, brief = (np.bincount(played(patience=p).client)[1:] for p in (1000, 0.5))
    assert np.median(whole) * 10 / 60 == pytest.approx(5, rel=0.15)
    assert np.median(brief / whole) == pytest.approx(0.5, abs=0.1)
