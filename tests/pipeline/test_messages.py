"""The compiled JSON writer, against Python's reader."""

import json

import numpy as np

from operators.edges.output.decisions import Bounds, ChangeBatch, NegativeEvents, Tick
from operators.model.kernels import GAMMA_SUM, PHI
from operators.model.timing import NO_RHYTHM, STEPS, AgeModel
from operators.presets import first_model
from operators.settings import ModelSettings
from operators.stream.names import Names
from pipeline.messages import decode_intensities, encode


def test_changes_keep_any_id_and_any_number():
    ids = ["".join(map(chr, range(200))), '"\\', "€😀", "\n", "x"]
    seqs = np.array([0, 9, 10, 999, 1000, 10_000, 10_001, 99_999_999, 10**8, 10**12 + 7, -5])
    bounds = np.r_[0, 2, [5] * (2 * len(seqs) - 1)]
    names = Names.of([ids[1]] * 4 + ["x"]), Names.of(["*", "*", ids[0], "€*", "*"])
    stretches = Bounds(*names, np.array([0, 10**18, -1, 7, -1]), np.array([2, 0, 1, 1, 2]))
    changes = ChangeBatch(
        *(['a"', "b"], np.array([0, 1, len(seqs)]), seqs, seqs * 1.0, bounds, Names.of(ids)),
        *(np.array([0, 0, 1, 0, 1], bool), np.r_[0, [5] * len(seqs)], stretches),
    )
    first, *others = (json.loads(value) for m in encode([changes]) for value in m.values)
    head = {"v": 1, "type": "change", "edge": 'a"', "seq": 0, "time": 0}
    assert first.pop("stretches") == {
        ids[1]: {"*": [0, 10**18], ids[0]: [], "€*": [7]},
        "x": {"*": []},
    }
    assert first == head | {"admit": ids[2:], "evict": ids[:2], "prefetch": ids[2::2]}
    assert {*others[0]} == {*head, "admit", "evict"}
    assert [(m["edge"], m["seq"], m["time"], m["admit"]) for m in others] == [
        ("b", seq, seq, []) for seq in seqs[1:]
    ]


def test_a_tick_reads_back_as_it_was():
    random, model, count = np.random.default_rng(0), first_model(ModelSettings()), 40_000
    states = (10 ** random.uniform(-6, 7, (count, PHI + 14))).astype(np.float32)
    states[:, GAMMA_SUM] = 10 ** random.uniform(-30, 30, count)
    states[:4, GAMMA_SUM] = 0, 1, 1e10, 9.9999999
    size, cached = random.integers(2**50, size=count), random.random(count) < 0.5
    timing = AgeModel(
        *(random.random(table.shape, np.float32).round(1) for table in AgeModel.neutral())
    )
    idle = np.r_[np.inf, random.integers(10**7, size=count - 1)]
    timed = idle, random.integers(len(timing.rhythm), size=count), random.random(count)
    tick = Tick(
        *(1000.0, model, ["a", "b"], np.array([model.weights] * 2), np.array([0.5, 1e-7])),
        *(np.array([-1, -1]), np.array([timing.calibration, AgeModel.neutral().calibration])),
        *({0: timing.rhythm}, np.array([0, 3, count])),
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


def one_video_ticks(gamma_sums, sizes, calibration=1.0, rhythms=None):
    model, count = first_model(ModelSettings()), len(sizes)
    states = np.zeros((count, PHI + 14), np.float32)
    states[:, GAMMA_SUM] = gamma_sums
    calibrations = np.full((count, STEPS), calibration, np.float32)
    edges, zeros = [f"e%s{n}" for n in range(count)], np.zeros(count)
    tick = Tick(
        *(9.0, model, edges, np.array([model.weights] * count), zeros, np.full(count, -1)),
        *(calibrations, rhythms or {}, np.arange(count + 1), Names.of(["%d\n"] * count)),
        *(zeros, states, zeros, np.array(sizes), zeros > 0, zeros, zeros.astype(int), zeros),
    )
    return [json.loads(value) for messages in encode([tick]) for value in messages.values]


def test_numbers_are_right_around_every_power_of_ten():
    powers = (10.0 ** np.arange(-36, 38)).astype(np.float32)
    reals = np.r_[np.nextafter(powers, 0), powers, np.nextafter(powers, np.inf), -1.5, 1.0000001]
    wholes = [10**power + step for power in range(16) for step in (-1, 0, 1)]
    sizes = np.resize(wholes, len(reals)).tolist()
    messages = one_video_ticks(reals, sizes)
    assert [m["size"][0] for m in messages] == sizes
    expected = [float(f"{real:.7e}") for real in reals.astype(np.float32).tolist()]
    np.testing.assert_allclose([m["gamma_sum"][0] for m in messages], expected, rtol=1e-12)
    assert [(m["edge"], m["videos"]) for m in messages[:2]] == [
        ("e%s0", ["%d\n"]),
        ("e%s1", ["%d\n"]),
    ]


def test_zero_and_what_json_has_no_number_for():
    messages = one_video_ticks([0, -0.0, 1e-44, np.inf, -np.inf, np.nan], [1] * 6)
    assert [m["gamma_sum"][0] for m in messages] == [0, 0, 0, None, None, None]


def test_a_rhythm_comes_with_a_calibration_even_if_that_is_neutral():
    rhythm = NO_RHYTHM.copy()
    rhythm[3, 7] = 0.5
    for factor in (1.0, 0.5):
        plain, rhythmic = one_video_ticks([0, 0], [1, 1], factor, {1: rhythm})
        assert rhythmic["rhythm"] == {"class": [3], "step": [7], "rate": [0.5]}
        assert rhythmic["calibration"] == [factor] * STEPS
        assert "rhythm" not in plain and ("calibration" in plain) == (factor != 1)


def test_negative_events_keep_their_times_across_parts():
    count = 60_000
    ids, times = [f"{n:020}" for n in range(count)], 1e9 + np.arange(count) / 8
    events = NegativeEvents(5.0, ["a", "b"], np.array([0, 1, count]), Names.of(ids), times)
    values = [value for messages in encode([events]) for value in messages.values]
    read = [json.loads(value) for value in values]
    assert max(map(len, values)) < 10**6
    assert [(m["edge"], m["part"], m["parts"]) for m in read] == [
        ("a", 1, 1),
        *(("b", part, 4) for part in range(1, 5)),
    ]
    pairs = [pair for m in read for pair in zip(m["videos"], m["at"], strict=True)]
    assert pairs == list(zip(ids, times.tolist(), strict=True))
