"""From a published state to an intensity, in requests an hour.

    λ = softplus(b·β + Σ_k w_k·ω·Φ_k + Σ_k u_k·Ω_k − γΨ)

Ω is Φ summed over the video's other edges. `paper` fits β, ω, α and γ for each video, and has
b = w = 1 and u = 0. `pooled` has β = ω = 1 and α = γ = 0, and fits b, w and u for each edge, in
five regimes that a video is blended from: that is where its self-correction and restraint act.
"""

from typing import NamedTuple

import numpy as np

from operators.model.arrays import Floats
from operators.model.compiled import compiled
from operators.model.kernels import (
    BETA,
    CORRECTED,
    COUNT,
    GAMMA,
    OMEGA,
    PHI,
    PSI,
    kernel,
    kernel_integral,
    softplus,
)

REGIMES = ("new, rising", "new, steady", "worn, rising", "worn, steady", "restrained")
PARTS = ("base", "own requests", "other edges", "self-correction", "restraint")


class Model(NamedTuple):
    """What turns the states of one edge's videos into intensities."""

    rates: Floats  # the decay of each term: Φ's scales, then 0 for the base, then δ1
    weights: Floats  # a row for each regime: w for each scale, u for each scale, then b
    self_correction: float
    recent_scale: int  # a video is rising by the share of its usual scale's Φ that is recent
    usual_scale: int
    softplus_scale: float


def starting_weights(scale_rates: Floats) -> Floats:
    """Weights to use before any fit: at each scale, a request begets a tenth of another."""
    weights = np.tile(np.r_[0.1 * scale_rates, 0.03 * scale_rates, 1e-4], (len(REGIMES), 1))
    weights[-1] /= 2
    return weights


def unit_weights(scales: int) -> Floats:
    """Weights that leave everything to each video's own parameters."""
    return np.tile(np.r_[np.ones(scales), np.zeros(scales), 1], (len(REGIMES), 1))


@compiled
def blend(model: Model, state: Floats) -> tuple[float, float, float, float, float]:
    """Return the video's share in each regime. The shares hold until its next update."""
    others = PHI + len(model.rates) - 2
    recent = np.float64(state[PHI + model.recent_scale] + state[others + model.recent_scale])
    usual = np.float64(state[PHI + model.usual_scale] + state[others + model.usual_scale])
    rising = min(recent / usual, 1.0) if usual > 0 else 1.0
    restrained = min(np.float64(state[PSI]), 1.0)
    new = (1 - restrained) * kernel(model.self_correction, np.float64(state[COUNT]))
    worn = 1 - restrained - new
    return new * rising, new * (1 - rising), worn * rising, worn * (1 - rising), restrained


@compiled
def write_terms(model: Model, state: Floats, terms: Floats) -> None:
    """Write the coefficient of each rate, from which λ follows at any later time."""
    scales = len(model.rates) - 2
    shares = blend(model, state)
    for k in range(scales):
        own = _blended(model.weights, shares, k) * state[OMEGA] * state[PHI + k]
        terms[k] = own + _blended(model.weights, shares, scales + k) * state[PHI + scales + k]
    terms[scales] = _blended(model.weights, shares, 2 * scales) * state[BETA]
    terms[scales + 1] = -state[GAMMA] * state[PSI]


@compiled
def _blended(weights: Floats, shares: tuple[float, ...], column: int) -> float:
    total = 0.0
    for regime in range(len(shares)):
        total += shares[regime] * weights[regime, column]
    return total


@compiled
def sum_terms(model: Model, terms: Floats, hours_old: float, means: Floats) -> float:
    """Return λ before softplus, as its mean over the horizon that `means` stands for."""
    total = 0.0
    for k in range(len(terms)):
        total += terms[k] * (kernel(model.rates[k], hours_old) if hours_old else 1.0) * means[k]
    return total


def mean_kernels(model: Model, horizon: float) -> Floats:
    """Return each kernel's mean over the coming `horizon` hours."""
    if horizon == 0:
        return np.ones(len(model.rates))
    return np.array([kernel_integral(rate, horizon) / horizon for rate in model.rates])


def intensities(model: Model, states: Floats, hours_old: Floats, horizon: float = 0) -> Floats:
    """Return λ now, or its mean over a horizon, for states of the given ages."""
    result = np.empty(len(states))
    terms = np.empty(len(model.rates))
    _intensities(model, states, hours_old, mean_kernels(model, horizon), terms, result)
    return result


@compiled
def _intensities(
    model: Model, states: Floats, hours_old: Floats, means: Floats, terms: Floats, result: Floats
) -> None:
    for i in range(len(states)):
        write_terms(model, states[i], terms)
        result[i] = softplus(sum_terms(model, terms, hours_old[i], means), model.softplus_scale)


def split(model: Model, state: Floats, hours_old: float) -> dict[str, float]:
    """Split λ into `PARTS`, which add up to it.

    The first three are what a video with no past count and no negative event would get.
    Self-correction is what its count changes, and restraint is what is then left to change.
    """
    scales = len(model.rates) - 2

    def intensity(of: Floats, by: Model) -> float:
        return float(intensities(by, of[None], np.array([hours_old]))[0])

    linear = model._replace(softplus_scale=0.0)
    unrestrained = state.copy()
    unrestrained[PSI] = 0
    fresh = unrestrained.copy()
    fresh[COUNT] = 0
    fresh[PHI + scales - 1] += state[CORRECTED]
    source = np.repeat([1, 2, 0], [scales, scales, 1])  # the part that each weight belongs to
    parts = [
        intensity(fresh, linear._replace(weights=model.weights * (source == part)))
        for part in range(3)
    ]
    parts.append(intensity(unrestrained, linear) - intensity(fresh, linear))
    parts.append(intensity(state, model) - intensity(unrestrained, linear))
    # Softplus lifts a small intensity even with no negative event, and that is no restraint.
    lift = intensity(unrestrained, model) - intensity(unrestrained, linear)
    parts[0] += lift
    parts[-1] -= lift
    return dict(zip(PARTS, parts, strict=True))
