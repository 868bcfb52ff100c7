"""The formulas of a video's age, against sums and integrals done the slow way."""

import numpy as np
import pytest

from operators.model import timing
from operators.model.timing import CLASSES, STARTS, STEPS, class_of, step_of


def test_steps_and_classes_cover_every_age():
    ages = np.r_[-3.0, 0, 7.9, 8, np.random.default_rng(0).lognormal(8, 4, 500), np.inf]
    for age in ages:
        step = step_of(age)
        assert STARTS[step] <= max(age, 0) <= STARTS[step + 1] and step < STEPS
    assert [class_of(seconds, 0.0) for seconds in (0.0, 8.0, 15.9, 16.0)] == [0, 2, 2, 4]
    assert class_of(np.inf, 0.9) == CLASSES - 1


def best_chance_per_hour(rhythm, first, horizon):
    """Try every holding time on a fine grid."""
    starts = STARTS[first:-1] / 3600
    grid = np.unique(np.r_[np.linspace(starts[:-1], starts[1:], 200).ravel(), starts[0] + horizon])
    rates = rhythm[np.searchsorted(starts, grid[:-1], side="right") - 1 + first]
    waiting = np.exp(-np.r_[0, np.cumsum(rates * np.diff(grid))])
    waited = np.cumsum((waiting[1:] + waiting[:-1]) / 2 * np.diff(grid))
    return ((1 - waiting[1:]) / waited)[grid[1:] >= starts[0] + horizon].max()


@pytest.mark.parametrize("horizon", [0.0, 0.3, 100.0])
def test_the_outlook_is_the_best_chance_per_hour_of_holding(horizon):
    rhythm, outlook = np.zeros((2, STEPS), np.float32)
    rhythm[[20, 21, 33, 40]] = 0.5, 2.0, 0.1, 0.4
    timing.write_outlook(rhythm, horizon, outlook)
    wanted = [best_chance_per_hour(rhythm, first, horizon) for first in range(STEPS - 3)]
    assert outlook[:-3] == pytest.approx(wanted, rel=0.02, abs=1e-9)
    assert (np.diff(outlook[34:41]) > 0).all() and not outlook[41:].any()


@pytest.mark.parametrize("horizon", [0.0, 2.0])
def test_the_calibration_is_the_ratio_beyond_chance_over_the_horizon(horizon):
    random, calibration = np.random.default_rng(1), np.empty(STEPS, np.float32)
    expected = random.uniform(0, 30, STEPS)
    seen = random.poisson(expected * np.interp(range(STEPS), [10, 45], [0.1, 2])).astype(float)
    timing.write_calibration(seen, expected, horizon, calibration)
    for step in range(1, STEPS - 1):
        within = STARTS[1:] < max(STARTS[step] + horizon * 3600, 2.1 * STARTS[step])
        got, mean = (counts[step:][within[step:]].sum() for counts in (seen, expected))
        beyond = np.sign(got - mean) * max(abs(got - mean) - 2 * np.sqrt(mean), 0)
        assert calibration[step] == pytest.approx((mean + beyond + 10) / (mean + 10), rel=1e-5)
    assert calibration.min() < 0.7 and calibration.max() > 1.3
