"""The runs behind docs/results.md.

HRS and nginx are run every time, as `hrs compare` runs them. The other policies take far longer,
and do not change with HRS, so their results are kept in a CSV file under the trace's digest. Delete
a row to measure it again.
"""

import csv
import dataclasses
import hashlib
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import click
import msgspec

from operators.settings import CacheSettings, ModelSettings
from pipeline.evaluation.comparison import compare_policies
from pipeline.evaluation.experiment import Experiment
from pipeline.evaluation.process_pool import run_in_processes
from pipeline.evaluation.records import Comparison, PolicyRow
from pipeline.evaluation.registry import POLICIES, choose
from pipeline.evaluation.settings import CompareSettings
from pipeline.evaluation.workload import Workload
from pipeline.traces.reader import Trace
from pipeline.traces.settings import TraceSettings

Changes = dict[str, Any]  # to HRS's default settings

COLUMNS = ("trace", "digest", "policy", "capacity", "percent")
SAMPLE, SAMPLES = 0.1, 5


@dataclass(frozen=True)
class Plan:
    """What to measure on one trace."""

    source: str  # a file's name, without its extensions
    sizes: list[str]
    policies: list[str]  # other than HRS and nginx
    cut: str = ""  # the flags with which `hrs generate` cuts the source into segments
    variants: dict[str, Changes] = field(default_factory=dict)  # each runs at every size
    settings: dict[str, Changes] = field(default_factory=dict)  # each runs at `one_size`
    one_size: str = ""  # also that of the samples

    @property
    def name(self) -> str:
        return self.source + "-parts" * bool(self.cut)


@dataclass(frozen=True)
class Results:
    """Lists are by size. Traffic is in bytes if the trace has sizes, and otherwise in requests."""

    plan: Plan
    counts: tuple[int, int, int, int]  # requests, videos, edges and days
    comparison: Comparison
    variants: dict[str, list[PolicyRow]]
    best_other: list[tuple[str, float]]  # a policy, and the share that the origin sends under it
    settings: dict[str, PolicyRow]
    samples: list[Comparison]

    def rows(self, policy: str) -> list[PolicyRow]:
        return [row for row in self.comparison.rows if row.policy == policy]

    def origin(self, policy: str) -> list[float]:
        return [row.origin(self.comparison.of_bytes) for row in self.rows(policy)]

    def origin_saved(self, policy: str, against: str) -> list[float]:
        pairs = zip(self.origin(policy), self.origin(against), strict=True)
        return [1 - ours / theirs for ours, theirs in pairs]


class Runs:
    """One trace, cut into segments if its plan says so, and read."""

    def __init__(self, plan: Plan, source: Path, jobs: int) -> None:
        self._plan, self._jobs, parts = plan, jobs, bool(plan.cut)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "segments.csv") if parts else source
            if parts:
                cut = ["generate", str(source), "--parts", *plan.cut.split(), "-o", str(path)]
                subprocess.run([sys.executable, "-m", "hrs_cache", *cut], check=True)
            self._digest = _digest(path)
            self._workload = Workload.of(Trace([path], TraceSettings(partial=parts)), parts=parts)

    def results(self, kept: Path) -> Results:
        plan, workload = self._plan, self._workload
        has_samples = bool(plan.cut and plan.one_size)
        comparison = self._compare(workload, plan.sizes, "hrs", "hrs-min-uses")
        settings = self._run([("hrs", plan.one_size, own) for own in plan.settings.values()])
        days = round(self._experiment({}).span.seconds / 86_400)
        return Results(
            plan=plan,
            counts=(workload.requests, len(workload.video_ids), len(workload.edges), days),
            comparison=comparison,
            variants={
                name: self._run([("hrs", size, changes) for size in plan.sizes])
                for name, changes in plan.variants.items()
            },
            best_other=self.best_other(kept),
            settings=dict(zip(plan.settings, settings, strict=True)),
            samples=[self._sample(number) for number in range(SAMPLES * has_samples)],
        )

    def best_other(self, kept: Path) -> list[tuple[str, float]]:
        """Measure what is not kept. A policy that knows the future is never the best."""
        plan, keys = self._plan, choose(self._plan.policies)
        known = _read_kept(kept, self._digest)
        for key in keys:
            missing = [size for size in plan.sizes if (key, size) not in known]
            if missing and not POLICIES[key].installed:
                raise click.ClickException(f"{key} is {POLICIES[key].how_to_install}")
            for row in self._run([(key, size, {}) for size in missing]):
                percent = 100 * row.rate(self._workload.has_sizes)
                _keep(kept, (plan.name, self._digest, key, row.capacity, f"{percent:.4f}"))
        known, rivals = _read_kept(kept, self._digest), [k for k in keys if POLICIES[k].rival]
        shares = [{key: 1 - known[key, size] / 100 for key in rivals} for size in plan.sizes]
        return [min(at_size.items(), key=lambda pair: pair[1]) for at_size in shares]

    def _sample(self, number: int) -> Comparison:
        """Compare on a sample of the videos. Renaming them gives another sample each time."""
        renamed = (
            dataclasses.replace(batch, video=batch.video + f"#{number}")
            for batch in self._workload.batches()
        )
        sample = Workload.of(renamed, parts=True, sample=SAMPLE)
        return self._compare(sample, [self._plan.one_size], "hrs-min-uses")

    def _compare(self, workload: Workload, sizes: list[str], *keys: str) -> Comparison:
        click.echo(f"{self._plan.name}: {', '.join(keys)} on {workload.sample:.0%}", err=True)
        caches = [self._cache(size, {}) for size in sizes]
        settings = CompareSettings(policies=keys, jobs=self._jobs)
        return compare_policies(workload, ModelSettings(), caches, settings)

    def _run(self, runs: list[tuple[str, str, Changes]]) -> list[PolicyRow]:
        def run(key: str, size: str, changes: Changes) -> PolicyRow:
            click.echo(f"{self._plan.name}: {key} at {size} {changes or ''}", err=True)
            return self._experiment(changes).row(key, self._cache(size, changes))

        return run_in_processes([partial(run, *each) for each in runs], self._jobs)

    def _cache(self, size: str, changes: Changes) -> CacheSettings:
        parts, objective = bool(self._plan.cut), "bytes" if self._workload.has_sizes else "hits"
        usual = {"capacity": size, "parts": parts, "partial": parts, "objective": objective}
        return msgspec.convert(usual | changes, CacheSettings)

    def _experiment(self, changes: Changes) -> Experiment:
        model, cache = msgspec.convert(changes, ModelSettings), self._cache("1B", changes)
        return Experiment.of(self._workload, model, cache, CompareSettings())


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
