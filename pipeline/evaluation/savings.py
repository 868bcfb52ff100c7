"""The figures of the verdict: origin traffic, writes, disk and money."""

import shlex
from dataclasses import dataclass
from functools import partial
from typing import Literal

from msgspec.structs import replace

from operators.settings import CacheSettings, parse_capacity
from pipeline.evaluation.experiment import Experiment
from pipeline.evaluation.metrics import DAY
from pipeline.evaluation.process_pool import run_in_processes
from pipeline.evaluation.records import Comparison, Gain, PolicyRow, Saving, Target
from pipeline.evaluation.registry import POLICIES
from pipeline.evaluation.settings import CompareSettings
from pipeline.evaluation.sizing import capacity_to_reach
from pipeline.evaluation.tuned_nginx import settings_of

MONTH, GB, MBIT = 30 * DAY, 1e9, 1e6
TIE = 0.001  # a share of origin traffic that is too small to call
MODES = ("hrs", "hrs-min-uses")


def savings_of(
    experiment: Experiment,
    caches: list[CacheSettings],
    comparison: Comparison,
    settings: CompareSettings,
    extrapolate: bool,
) -> list[Saving]:
    """Return a saving per capacity. `extrapolate` adds the figures per day, month and disk."""
    tasks = [
        _AtCapacity(experiment, cache, comparison, settings, extrapolate).saving
        for cache in caches
        if comparison.rows_of(MODES, cache.capacity)
    ]
    return run_in_processes(tasks, experiment.jobs)


def target_of(
    rate: float, experiment: Experiment, cache: CacheSettings, comparison: Comparison
) -> Target:
    arguments = (rate, experiment, cache, comparison.of_bytes, comparison.rows)
    tasks = [partial(capacity_to_reach, key, *arguments) for key in ("hrs", "lru")]
    return Target(rate, *run_in_processes(tasks, experiment.jobs))


def result_of(saving: Saving, comparison: Comparison) -> Literal["wins", "ties", "loses"]:
    """Judge HRS's least origin traffic against that of the best other policy."""
    of_bytes = comparison.of_bytes
    origins = [row.origin(of_bytes) for row in comparison.rows_of(MODES, saving.capacity)]
    lead = saving.origin_saved_vs_best or 0
    if origins[0]:
        lead = 1 - (1 - lead) * min(origins) / origins[0]
    return "ties" if abs(lead) < TIE else "wins" if lead > 0 else "loses"


def best_mode(modes: list[PolicyRow], rival: PolicyRow, of_bytes: bool) -> PolicyRow:
    """Prefer a mode that beats the rival, then one that writes no more, then the least traffic."""

    def rank(mode: PolicyRow) -> tuple[float, float, float]:
        if not beats(mode, rival, of_bytes):
            return 1, 0, mode.origin(of_bytes)
        return 0, writes_of(mode) * writes_more(mode, rival), mode.origin(of_bytes)

    return min(modes, key=rank)


def beats(ours: PolicyRow, theirs: PolicyRow, of_bytes: bool) -> bool:
    return (saved(ours.origin(of_bytes), theirs.origin(of_bytes)) or 0) >= TIE


def writes_more(ours: PolicyRow, theirs: PolicyRow) -> bool:
    """True if the excess is over a tenth, and over a thousandth of what is requested."""
    return writes_of(ours) > 1.1 * writes_of(theirs) + 0.001


def writes_of(row: PolicyRow) -> float:
    """Return the writes per byte or request. A row that counts admissions writes every fetch."""
    has_sizes = row.byte_hit_rate is not None
    return row.origin(has_sizes) if counts_admissions(row) else row.written(has_sizes)


def counts_admissions(row: PolicyRow) -> bool:
    return POLICIES[row.policy].is_hrs and row.disk_in_use is None


def saved(ours: float, theirs: float) -> float | None:
    return 1 - ours / theirs if theirs else None


def flags_of(row: PolicyRow, cache: CacheSettings) -> str:
    """Return the flags that make the job decide as in a row of HRS."""
    flags = ["--capacity", row.capacity]
    flags += ["--partial"] if cache.partial else ["--parts"] * cache.parts
    flags += ["--objective", cache.objective] if cache.objective else []
    flags += ["--min-uses", str(row.min_uses)] * (row.min_uses != 1)
    flags += ["--write-budget", row.write_budget] if row.write_budget else []
    for flag in ("shield", "edge_capacity"):
        for name, value in getattr(cache, flag).items():
            flags += [f"--{flag.replace('_', '-')}", f"{name}={value}"]
    for name, min_uses in row.edge_min_uses.items():
        flags += ["--edge-min-uses", f"{name}={min_uses}"]
    return shlex.join(flags)


@dataclass(frozen=True)
class _AtCapacity:
    experiment: Experiment
    cache: CacheSettings
    comparison: Comparison
    settings: CompareSettings
    extrapolate: bool

    def saving(self) -> Saving:
        comparison, capacity = self.comparison, self.cache.capacity
        of_bytes, modes = comparison.of_bytes, comparison.rows_of(MODES, capacity)
        lru = comparison.row("lru", capacity) or self.experiment.row("lru", self.cache)
        own = comparison.row("nginx", capacity) or lru
        tuned = comparison.row("nginx-tuned", capacity)
        ours, mode = modes[0], best_mode(modes, tuned or own, of_bytes)
        rivals = [r for r in comparison.rows if r.capacity == capacity and POLICIES[r.policy].rival]
        best = min([lru, *rivals], key=lambda row: row.origin(of_bytes))
        vs_lru = self._gain(ours, lru)
        gains = [self._gain(mode, tuned)] if tuned else []
        gains += [vs_lru if (mode, own) == (ours, lru) else self._gain(mode, own)]
        per_day = round(writes_of(ours) * self._bytes_per_second() * DAY)
        return Saving(
            capacity=capacity,
            origin_saved_vs_lru=vs_lru.origin,
            origin_bytes_saved_vs_lru=vs_lru.origin_bytes,
            best_other=best.policy,
            origin_saved_vs_best=saved(ours.origin(of_bytes), best.origin(of_bytes)),
            writes_saved_vs_lru=vs_lru.writes,
            bytes_written_per_day=per_day if self.extrapolate and comparison.has_sizes else None,
            lru_capacity=vs_lru.capacity,
            origin_money_per_month=vs_lru.origin_money_per_month,
            disk_money_per_month=vs_lru.disk_money_per_month,
            mode=mode.policy,
            gains=gains,
            flags=flags_of(mode, self.cache) if beats(mode, tuned or own, of_bytes) else None,
        )

    def _gain(self, ours: PolicyRow, theirs: PolicyRow) -> Gain:
        of_bytes, has_sizes = self.comparison.of_bytes, self.comparison.has_sizes
        our_p95, their_p95 = (row.origin_p95_bits_per_second or 0 for row in (ours, theirs))
        gain = Gain(
            against=theirs.policy,
            origin=saved(ours.origin(of_bytes), theirs.origin(of_bytes)),
            origin_bytes=saved(ours.origin(True), theirs.origin(True)),
            writes=saved(writes_of(ours), writes_of(theirs)),
            origin_p95=saved(our_p95, their_p95),
        )
        if not self.extrapolate:
            return gain
        capacity = self._capacity_to_match(ours, theirs)
        # Without sizes every video has the default one, so requests stand for bytes.
        share = theirs.origin(has_sizes) - ours.origin(has_sizes)
        return replace(
            gain,
            capacity=capacity,
            origin_money_per_month=self._money(
                share * self._bytes_per_second() * MONTH / GB, "origin"
            ),
            p95_money_per_month=self._money((their_p95 - our_p95) / MBIT, "p95", has_sizes),
            disk_money_per_month=self._money(self._extra_disk(capacity) / GB, "disk")
            if capacity
            else None,
        )

    def _capacity_to_match(self, ours: PolicyRow, theirs: PolicyRow) -> str | None:
        if POLICIES[theirs.policy].tuned:  # it would have to be tuned again for each capacity
            return None
        of_bytes, cache = self.comparison.of_bytes, settings_of(theirs, self.cache)
        key = "nginx" if cache.min_uses > 1 or cache.edge_min_uses else "lru"
        known = [replace(theirs, policy=key)]
        return capacity_to_reach(key, ours.rate(of_bytes), self.experiment, cache, of_bytes, known)

    def _bytes_per_second(self) -> float:
        workload, span = self.experiment.workload, self.experiment.span
        sizes = (edge.size[edge.time.searchsorted(span.start) :] for edge in workload.edges)
        scored = float(sum(size.sum(dtype=float) for size in sizes))
        return scored / workload.sample / span.scored_seconds

    def _extra_disk(self, capacity: str) -> float:
        """Return the bytes that all edges would add for a capacity. A video has the mean size."""
        amount, in_bytes = parse_capacity(capacity)
        amount -= parse_capacity(self.cache.capacity).amount
        own = self.cache.edge_capacity
        edges = [edge for edge in self.experiment.workload.edges if edge.name not in own]
        return sum(amount * (1 if in_bytes else edge.total_bytes / edge.items) for edge in edges)

    def _money(self, amount: float, price: str, is_known: bool = True) -> float | None:
        prices = self.settings.prices
        return round(amount * prices[price], 2) if is_known and price in prices else None
