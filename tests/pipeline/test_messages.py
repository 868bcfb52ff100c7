"""The compiled JSON writer, against Python's reader."""

import json

import numpy as np

from operators.edges.decisions import Changes, Tick
from operators.model.kernels import GAMMA_SUM, PHI
from operators.model.timing import Timing
from operators.presets import first_model
from operators.settings import ModelSettings
from operators.stream.names import Names
from pipeline.messages import decode_intensities, encode


def test_changes_keep_any_id_and_any_number():
    ids = ["".join(map(chr, range(200))), '"\\', "€😀", "\n", "x"]
    seqs = np.array([0, 9, 10, 999, 1000, 10_000, 10_001, 99_999_999, 10**8, 10**12 + 7, -5])
    bounds = np.r_[0, 2, [5] * (2 * len(seqs) - 1)]
    changes = Changes(
        ['a"', "b"], np.array([0, 1, len(seqs)]), seqs, seqs * 1.0, bounds, Names.of(ids)
    )
    first, *others = (json.loads(value) for m in encode([changes]) for value in m.values)
    head = {"v": 1, "type": "change", "edge": 'a"', "seq": 0, "time": 0}
    assert first == head | {"admit": ids[2:], "evict": ids[:2]}
    assert [(m["edge"], m["seq"], m["time"], m["admit"]) for m in others] == [
        ("b", seq, seq, []) for seq in seqs[1:]
    ]


def test_a_tick_reads_back_as_it_was():
    random, model, count = np.random.default_rng(0), first_model(ModelSettings()), 40_000
    states = (10 ** random.uniform(-6, 7, (count, PHI + 14))).astype(np.float32)
    states[:, GAMMA_SUM] = 10 ** random.uniform(-30, 30, count)
    states[:4, GAMMA_SUM] = 0, 1, 1e10, 9.9999999
    size, cached = random.integers(2**50, size=count), random.random(count) < 0.5
    timing = Timing(
        *(random.random(table.shape, np.float32).round(1) for table in Timing.neutral())
    )
    idle = np.r_[np.inf, random.integers(10**7, size=count - 1)]
    timed = idle, random.integers(len(timing.rhythm), size=count), random.random(count)
    tick = Tick(
        *(1000.0, model, ["a", "b"], np.array([model.weights] * 2), np.array([0.5, 1e-7])),
        *(np.array([-1, -1]), [timing, None], np.array([0, 3, count])),
        Names.of(map(str, range(count))),
        *(np.full(count, 990.0), states, np.ones(count), size, cached, *timed),
    )
    values = [value for messages in encode([tick]) for value in messages.values]
    read = [decode_intensities(json.loads(value)) for value in values]
    assert {(r.edge, r.horizon, r.time) for r in read} == {("a", 0.5, 1000), ("b", 1e-7, 1000)}
    assert (read[0].model.weights == model.weights).all()
    assert all(map(np.array_equal, read[0].timing, timing)) and read[1].timing is None
    for name in ("idle", "timing_class", "scheduled"):
        column = np.concatenate([getattr(r, name) for r in read])
        np.testing.assert_allclose(column, getattr(tick, name), rtol=1e-6)
    videos, sizes, flags, got = (
        np.concatenate([getattr(r, name) for r in read])
        for name in ("videos", "size", "cached", "states")
    )
    assert videos.tolist() == tick.videos.tolist()
    assert (sizes == size).all() and (flags == cached).all()
    np.testing.assert_allclose(got[:, :2], states[:, :2], rtol=2e-7)
    np.testing.assert_allclose(got[:, PHI:], states[:, PHI:], rtol=2e-7, atol=6e-5)
