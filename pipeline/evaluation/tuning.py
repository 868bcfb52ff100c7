"""Pick hyper-parameters by the paper's forward-chaining folds.

The trace is cut into fifths. Fold k learns from the first k and is validated on the next,
for k = 1, 2, 3. The job learns as it goes and never looks ahead, so one run over four fifths
scores all three folds. No trial sees the last fifth, which tests the result.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, pairwise
from statistics import fmean
from typing import Any

import msgspec
import numpy as np
import tomli_w

from operators.model.arrays import Floats
from operators.settings import CacheSettings, ModelSettings
from pipeline.errors import HrsError
from pipeline.evaluation.experiment import check_spans_time
from pipeline.evaluation.runs import hrs_decisions, outcome_of
from pipeline.evaluation.settings import TuneSettings
from pipeline.evaluation.workload import Workload

FIFTHS = 5

Values = dict[str, Any]

# The settings to search, most influential first, and the factor of a step.
FACTORS: dict[str, dict[str, float]] = {
    "pooled": {
        "horizon": 2,
        "time_scales": 2,
        "self_correction": 2,
        "shrinkage": 8,
        "refit_hours": 2,
        "refresh_growth": 4,
        "silence_hours": 2,
        "delta1": 4,
    },
    "paper": {
        "delta0": 2,
        "rho_beta": 8,
        "rho_omega": 8,
        "rho_alpha": 8,
        "rho_gamma": 8,
        "delta1": 4,
        "refit_hours": 2,
    },
}


@dataclass(frozen=True)
class Trial:
    values: Values
    moved: str | None  # the setting that differs from the best before it; None at the start
    score: float
    kept: bool


def coordinate_search(
    score: Callable[[Values], float | None],
    start: Values,
    factors: Mapping[str, float],
    min_gain: float,
) -> Iterator[Trial]:
    """Scale one setting at a time while the score rises, and yield each trial.

    The search ends when no step gains more than `min_gain`.
    `score` is None for values that are not allowed. No values are scored twice.
    """
    best = Trial(start, None, score(start) or 0.0, kept=True)
    yield best
    tried = [start]
    round_began_at = None
    while best is not round_began_at:
        round_began_at = best
        for name, factor in factors.items():
            for step in (factor, 1 / factor):
                while (
                    values := best.values | {name: _moved(best.values[name], step)}
                ) not in tried:
                    tried.append(values)
                    if (result := score(values)) is None:
                        break
                    trial = Trial(values, name, result, kept=result > best.score + min_gain)
                    yield trial
                    if not trial.kept:
                        break
                    best = trial


def _moved(value: Any, factor: float) -> Any:
    """Scale a number, or each of several. With a power of two, a step back is exact."""
    if isinstance(value, tuple):
        return tuple(_moved(item, factor) for item in value)
    return value * factor


def factors_for(model: ModelSettings, settings: TuneSettings) -> dict[str, float]:
    factors = FACTORS[model.model]
    names = [name.replace("-", "_") for name in settings.vary] or list(factors)
    if unknown := [name for name in names if name not in factors]:
        choices = ", ".join(factors)
        raise HrsError(f"--vary: {model.model} does not tune {unknown[0]!r}; choose from {choices}")
    return {name: factors[name] for name in names}


class Folds:
    def __init__(self, workload: Workload, cache: CacheSettings) -> None:
        self._workload, self._cache = workload, cache
        times = workload.times
        check_spans_time(times[-1] - times[0], cache.delay)
        self.starts = fifths_of(times)
        self._seen = workload.before(self.starts[-1])

    def search(self, model: ModelSettings, settings: TuneSettings) -> Iterator[Trial]:
        """Yield each trial. Its score is the folds' mean hit rate, in percent."""

        def score(values: Values) -> float | None:
            try:
                candidate = msgspec.convert(msgspec.structs.asdict(model) | values, ModelSettings)
            except msgspec.ValidationError:
                return None
            return fmean(self._hit_rates(self._seen, candidate, self.starts[1:]))

        factors = factors_for(model, settings)
        start = {name: getattr(model, name) for name in factors}
        return islice(
            coordinate_search(score, start, factors, settings.min_gain), settings.max_trials
        )

    def test(self, model: ModelSettings) -> float:
        """Return the hit rate on the last fifth, in percent."""
        return self._hit_rates(self._workload, model, np.array([self.starts[-1], np.inf]))[0]

    def _hit_rates(self, workload: Workload, model: ModelSettings, bounds: Floats) -> list[float]:
        cache = self._cache
        moves = hrs_decisions(workload, model, cache)
        hits, totals = np.zeros((2, len(bounds) - 1))
        for edge in workload.edges:
            hit = outcome_of(edge, moves[edge.name], cache).hit
            weight = edge.size.astype(float) if cache.saves_bytes else np.ones(len(edge))
            for fifth, (first, stop) in enumerate(pairwise(np.searchsorted(edge.time, bounds))):
                hits[fifth] += weight[first:stop] @ hit[first:stop]
                totals[fifth] += weight[first:stop].sum()
        return (100 * hits / totals).tolist()


def fifths_of(times: Floats) -> Floats:
    """Cut into equal times, or into equal numbers of requests if a gap would empty a fifth."""
    by_time = np.linspace(times[0], times[-1], FIFTHS, endpoint=False)
    by_count = times[np.arange(FIFTHS) * len(times) // FIFTHS]
    for starts in (by_time, by_count):
        if np.diff(np.searchsorted(times, [*starts, np.inf])).all():
            return starts
    raise HrsError(f"the trace is too short to cut into {FIFTHS} periods that each have requests")


def settings_file(model: ModelSettings, cache: CacheSettings, tuned: Values) -> str:
    """Return TOML with what was searched, and every other setting that is not at its default."""
    usual = (ModelSettings(), CacheSettings(capacity=cache.capacity))
    values = {"model": model.model, "capacity": cache.capacity}
    for group, defaults in zip((model, cache), usual, strict=True):
        given = msgspec.structs.asdict(group).items()
        values |= {name: value for name, value in given if value != getattr(defaults, name)}
    return tomli_w.dumps(values | tuned)
