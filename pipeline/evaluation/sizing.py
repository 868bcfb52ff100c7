"""Capacities that suit a trace, and the least capacity that reaches a hit rate."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import replace

from operators.settings import CacheSettings, parse_capacity
from pipeline.common.units import size_text
from pipeline.evaluation.experiment import Experiment
from pipeline.evaluation.policies.classic import lru_hits
from pipeline.evaluation.records import PolicyRow
from pipeline.evaluation.workload import Workload

SHARES = (0.01, 0.05, 0.2)  # of all that an edge is asked for
MIN_ITEMS = 10
TOLERANCE = 0.02  # of the search for any policy but LRU, as each step is a whole run


def capacities_for(workload: Workload, needs_bytes: bool = False) -> list[str]:
    """Return round capacities for a typical edge: in bytes if most requests give a size."""
    in_bytes, edges = needs_bytes or workload.parts or workload.sized_share >= 0.5, workload.edges
    requests = [len(edge) for edge in edges]
    total = np.average([edge.total(in_bytes) for edge in edges], weights=requests)
    least = MIN_ITEMS * total / np.average([edge.items for edge in edges], weights=requests)
    amounts = {
        _one_two_five(max(share * total / workload.sample, min(least, total), 1))
        for share in SHARES
    }
    return [capacity_text(amount, in_bytes) for amount in sorted(amounts)]


def capacity_text(amount: int, in_bytes: bool) -> str:
    """Write a capacity as --capacity takes it."""
    return size_text(amount).replace(" ", "") if in_bytes else str(amount)


def capacity_to_reach(
    key: str,
    target: float,
    experiment: Experiment,
    cache: CacheSettings,
    of_bytes: bool,
    measured: Sequence[PolicyRow] = (),
) -> str | None:
    """Return the least capacity, in the unit of `cache`'s, at which a policy reaches `target`."""
    start, workload = parse_capacity(cache.capacity), experiment.workload

    def rate_at(amount: int) -> float:
        sized = replace(cache, capacity=f"{amount}{'B' * start.in_bytes}")
        if key == "lru" and not cache.shield:
            return _lru_rate(experiment, workload.scaled(sized), of_bytes)
        return experiment.row(key, sized).rate(of_bytes)

    rows = [(parse_capacity(row.capacity), row) for row in measured if row.policy == key]
    known = {at.amount: row.rate(of_bytes) for at, row in rows if at.in_bytes == start.in_bytes}
    everything = max(edge.total(start.in_bytes) for edge in workload.edges)
    amount = smallest_reaching(
        target,
        rate_at,
        known or {start.amount: rate_at(start.amount)},
        math.ceil(everything / workload.sample),
        tolerance=0 if key == "lru" else TOLERANCE,
    )
    return None if amount is None else capacity_text(amount, start.in_bytes)


def smallest_reaching(
    target: float,
    rate_at: Callable[[int], float],
    known: dict[int, float],
    everything: int,
    tolerance: float,
) -> int | None:
    """Find the smallest capacity that reaches `target`, to three digits or within `tolerance`.

    `rate_at` must rise with the capacity, and be flat from `everything` on.
    """
    rates = dict(known)
    while True:
        high = min((amount for amount, rate in rates.items() if rate >= target), default=None)
        low = max((amount for amount in rates if high is None or amount < high), default=0)
        if high is None:
            if low >= everything:
                return None
            guess = _three_digits(4 * low)
        elif high - low <= tolerance * high:
            return high
        else:
            guesses = [high / 4, 1.0]
            if low:  # a hit rate is nearly straight in the capacity's logarithm
                share = np.clip((target - rates[low]) / (rates[high] - rates[low]), 0.1, 0.9)
                guesses = [low * (high / low) ** step for step in (share, 0.5)]
            guess = next((g for g in map(_three_digits, guesses) if low < g < high), 0)
            if not guess:
                return high
        rates[guess] = rate_at(guess)


def _lru_rate(experiment: Experiment, cache: CacheSettings, of_bytes: bool) -> float:
    """Return LRU's hit rate alone, which is quicker than a full score."""
    hits = asked = 0.0
    for edge in experiment.workload.edges:
        first = edge.time.searchsorted(experiment.span.start)
        hit, size = lru_hits(edge, cache.capacity_of(edge.name))[first:], edge.size[first:]
        hits += np.einsum("i,i", size, hit, dtype=float) if of_bytes else np.count_nonzero(hit)
        asked += size.sum(dtype=float) if of_bytes else len(hit)
    return hits / asked


def _three_digits(amount: float) -> int:
    return round(float(f"{amount:.3g}"))


def _one_two_five(amount: float) -> int:
    decade = 10 ** int(math.log10(amount))
    return min((decade * step for step in (1, 2, 5, 10)), key=lambda n: abs(math.log(n / amount)))
