"""The runs behind docs/results.md.

HRS is run every time. The other policies take far longer, and do not change with HRS, so their
results are kept in a CSV file under the trace's digest. Delete a row to measure it again.
"""

import csv
import hashlib
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import click
import msgspec

from operators.settings import CacheSettings, ModelSettings
from pipeline.evaluation.experiment import Experiment
from pipeline.evaluation.process_pool import run_in_processes
from pipeline.evaluation.records import PolicyRow
from pipeline.evaluation.registry import POLICIES, choose
from pipeline.evaluation.settings import CompareSettings
from pipeline.evaluation.sizing import capacity_to_reach
from pipeline.evaluation.workload import Workload
from pipeline.traces.reader import Trace
from pipeline.traces.settings import TraceSettings

Changes = dict[str, Any]  # to HRS's default settings

COLUMNS = ("trace", "digest", "policy", "capacity", "percent")


@dataclass(frozen=True)
class Plan:
    """What to measure on one trace. The first of `variants` is the one that is reported as HRS."""

    name: str
    sizes: list[str]
    policies: list[str]
    variants: dict[str, Changes]  # each runs at every size
    settings: dict[str, Changes] = field(default_factory=dict)  # each runs at `settings_size`
    settings_size: str = ""

    @property
    def parts(self) -> bool:
        return any(changes.get("partial") for changes in self.variants.values())


@dataclass(frozen=True)
class Results:
    """Hit rates are in percent, by size. They are byte hit rates if the trace has sizes."""

    plan: Plan
    of_bytes: bool
    counts: tuple[int, int, int, int]  # requests, videos, edges and days
    variants: dict[str, list[float]]
    others: dict[str, list[float]]
    lru_needs: list[str | None]  # the capacity with which LRU matches HRS
    settings: dict[str, PolicyRow]

    @property
    def hrs(self) -> list[float]:
        return next(iter(self.variants.values()))

    @property
    def rivals(self) -> list[str]:
        return [key for key in self.others if POLICIES[key].rival]

    @property
    def best(self) -> list[tuple[str, float]]:
        """The best policy that does not know the future, and its rate."""
        return [
            max(((key, self.others[key][n]) for key in self.rivals), key=lambda pair: pair[1])
            for n in range(len(self.plan.sizes))
        ]

    def origin_saved(self, rates: list[float], against: list[float] | None = None) -> list[float]:
        """Return the share of origin traffic that these rates save, by default against LRU."""
        pairs = zip(rates, against or self.others["lru"], strict=True)
        return [(ours - theirs) / (100 - theirs) for ours, theirs in pairs]


def measure(plan: Plan, path: Path, kept: Path, jobs: int) -> Results:
    workload = Workload.of(Trace([path], TraceSettings(partial=plan.parts)), parts=plan.parts)
    of_bytes, first = workload.has_sizes, next(iter(plan.variants.values()))

    def cache_of(size: str, changes: Changes) -> CacheSettings:
        fixed = {
            "capacity": size,
            "parts": plan.parts,
            "objective": "bytes" if of_bytes else "hits",
        }
        return msgspec.convert(changes | fixed, CacheSettings)

    def experiment_of(changes: Changes) -> Experiment:
        model, cache = msgspec.convert(changes, ModelSettings), cache_of(plan.sizes[0], changes)
        return Experiment.of(workload, model, cache, CompareSettings())

    def run(key: str, size: str, changes: Changes) -> PolicyRow:
        click.echo(f"{plan.name}: {key} at {size} {changes or ''}", err=True)
        for row in experiment_of(changes).measure(key, [cache_of(size, changes)]).rows:
            return row
        raise click.ClickException(f"{key} cannot run on {plan.name} at {size}")

    def percents(key: str, sizes: list[str], changes: Changes) -> list[float]:
        rows = run_in_processes([partial(run, key, size, changes) for size in sizes], jobs)
        return [100 * row.rate(of_bytes) for row in rows]

    # Sort and compile once, before the forks.
    experiment, edges = experiment_of(first), workload.edges
    experiment.precompile(["hrs", "lru"], cache_of(plan.sizes[0], first))
    digest = _digest(path)
    known = _read_kept(kept, digest)
    for key in choose(plan.policies):
        if missing := [size for size in plan.sizes if (key, size) not in known]:
            if not POLICIES[key].installed:
                raise click.ClickException(f"{key} is {POLICIES[key].how_to_install}")
            for size, percent in zip(missing, percents(key, missing, {}), strict=True):
                _keep(kept, (plan.name, digest, key, size, f"{percent:.4f}"))
    known = _read_kept(kept, digest)
    variants = {name: percents("hrs", plan.sizes, own) for name, own in plan.variants.items()}
    searches = [
        partial(capacity_to_reach, "lru", percent / 100, experiment, cache_of(size, {}), of_bytes)
        for size, percent in zip(plan.sizes, next(iter(variants.values())), strict=True)
    ]
    settings = [partial(run, "hrs", plan.settings_size, own) for own in plan.settings.values()]
    days = round(experiment.span.seconds / 86_400)
    return Results(
        plan=plan,
        of_bytes=of_bytes,
        counts=(workload.requests, len(workload.video_ids), len(edges), days),
        variants=variants,
        others={key: [known[key, size] for size in plan.sizes] for key in choose(plan.policies)},
        lru_needs=run_in_processes(searches, jobs),
        settings=dict(zip(plan.settings, run_in_processes(settings, jobs), strict=True)),
    )


def _read_kept(kept: Path, digest: str) -> dict[tuple[str, str], float]:
    if not kept.exists():
        return {}
    with kept.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["digest"] == digest]
    return {(row["policy"], row["capacity"]): float(row["percent"]) for row in rows}


def _keep(kept: Path, row: tuple[str, ...]) -> None:
    with kept.open("a", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([row] if file.tell() else [COLUMNS, row])


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:8]
