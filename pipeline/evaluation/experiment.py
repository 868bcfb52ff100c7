"""Run a policy on a trace, and turn its outcomes into rows of figures."""

import math
import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from msgspec import structs

from operators.settings import CacheSettings, ModelSettings
from pipeline.errors import HrsError
from pipeline.evaluation.metrics import BILLING_SECONDS, DAY, HOUR, Rates, Score, ScoredPeriod
from pipeline.evaluation.outcome import Outcome, PolicyOptions
from pipeline.evaluation.records import PolicyRow
from pipeline.evaluation.registry import POLICIES
from pipeline.evaluation.runs import OnRows, run_policy
from pipeline.evaluation.settings import CompareSettings
from pipeline.evaluation.workload import Workload

PRECOMPILE_REQUESTS = 300
MAX_JOBS = 8
REQUESTS_IN_FLIGHT = 30_000_000  # over all jobs; at about 200 bytes each, that stays under 8 GiB

OnProgress = Callable[[str, float], None]


class Remark(NamedTuple):
    """What a policy noted at one cache."""

    policy: str
    text: str
    capacity: str
    edge: str


@dataclass
class Results:
    rows: list[PolicyRow] = field(default_factory=list)
    remarks: list[Remark] = field(default_factory=list)


@dataclass(frozen=True)
class Experiment:
    """A trace, and the scored period and options that all policies share."""

    workload: Workload
    model: ModelSettings
    span: ScoredPeriod
    options: PolicyOptions
    jobs: int

    @classmethod
    def of(
        cls,
        workload: Workload,
        model: ModelSettings,
        cache: CacheSettings,
        settings: CompareSettings,
    ) -> Self:
        span = ScoredPeriod.of(workload.times, settings.warmup_seconds())
        options = PolicyOptions(
            span.start, settings.baseline_interval * HOUR, not cache.saves_bytes
        )
        affordable = min(os.cpu_count() or 1, MAX_JOBS, REQUESTS_IN_FLIGHT // workload.requests)
        return cls(workload, model, span, options, settings.jobs or max(affordable, 1))

    def measure(
        self, key: str, caches: list[CacheSettings], on_rows: OnRows = lambda rows: None
    ) -> Results:
        """Return a row for each cache at which the policy can run."""
        results, span = Results(), self.span
        scores: dict[str, dict[str, Score]] = defaultdict(dict)  # by capacity and edge
        behind_edges: dict[str, list[Score]] = defaultdict(list)
        failed = set()
        for run in run_policy(key, self.workload, self.model, caches, self.options, on_rows):
            edge, capacity, outcome = run.edge, run.cache.capacity, run.outcome
            if isinstance(outcome, Outcome):
                amount, in_bytes = self.workload.scaled(run.cache).capacity_of(edge.name)
                score = Score.of(edge, outcome, span, run.seconds, amount if in_bytes else math.nan)
                scores[capacity][edge.name], note = score, outcome.note
                if edge.name in run.cache.shield:
                    first = edge.time.searchsorted(span.start)
                    received = span.by_interval(edge.time[first:], edge.size[first:])
                    behind_edges[capacity].append(score.behind_edges(received))
            else:
                failed.add(capacity)
                note = f"left out: {outcome}"
            if note:
                results.remarks.append(Remark(key, note, capacity, edge.name))
            del run, outcome  # before the next is made, as each is as long as the trace
        results.rows = [
            self._row_of(key, cache, scores[cache.capacity], behind_edges[cache.capacity])
            for cache in caches
            if cache.capacity not in failed
        ]
        return results

    def row(self, key: str, cache: CacheSettings) -> PolicyRow:
        """Measure a policy that can run at any capacity."""
        [row] = self.measure(key, [cache]).rows
        return row

    def precompile(self, keys: list[str], cache: CacheSettings) -> None:
        """Run the trace's first rows, so that importing and compiling stay out of the timings."""
        head = self.workload.head(PRECOMPILE_REQUESTS)
        untrained = replace(self.options, scored_from=self.span.origin)
        for key in keys:
            next(run_policy(key, head, self.model, [cache], untrained))

    def _row_of(
        self, key: str, cache: CacheSettings, scores: dict[str, Score], behind_edges: list[Score]
    ) -> PolicyRow:
        has_sizes, span, policy = self.workload.has_sizes, self.span, POLICIES[key]

        def rates(*parts: Score) -> Rates:
            return Score.total(parts).figures(has_sizes, span, self.workload.sample)

        edges = [score for name, score in scores.items() if name not in cache.shield]
        shields = [score for name, score in scores.items() if name in cache.shield]
        total = Score.total(edges + behind_edges)
        first = round(span.busiest_day - span.start) // BILLING_SECONDS
        day = total.bits_per_second(self.workload.sample)[first : first + DAY // BILLING_SECONDS]
        has_min_uses = policy.is_nginx or policy.is_hrs
        return PolicyRow(
            **structs.asdict(rates(total)),
            policy=key,
            capacity=cache.capacity,
            min_uses=cache.min_uses if has_min_uses else None,
            edge_min_uses=cache.edge_min_uses if has_min_uses else {},
            write_budget=cache.write_budget if policy.is_hrs else None,
            hit_rate_by_period=(total.hits / total.requests).tolist(),
            byte_hit_rate_by_period=(total.hit_bytes / total.bytes).tolist() if has_sizes else None,
            origin_bits_per_second_on_busiest_day=day.astype(int).tolist() if has_sizes else None,
            edges={name: rates(score) for name, score in scores.items()},
            tiers={"edges": rates(*edges), "shields": rates(*shields)} if shields else {},
        )


def check_spans_time(seconds: float, delay: float) -> None:
    """Refuse a trace that ends before a decision could act, as HRS would score 0."""
    if seconds <= delay:
        spans = f"only {seconds:.3g} s" if seconds else "no time"
        raise HrsError(
            f"the trace spans {spans}, and a decision acts after {delay:g} s, so HRS cannot be "
            "measured. See how its times were read with `hrs inspect`; --columns time=NAME and "
            "--time-unit correct that"
        )
