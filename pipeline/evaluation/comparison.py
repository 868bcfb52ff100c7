"""Measure policies side by side. `Comparison` is what `hrs compare --json` prints."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

from msgspec import Struct, structs

from operators.settings import CacheSettings, ModelSettings
from pipeline.evaluation.metrics import DAY, HOUR, Figures, Score, Span
from pipeline.evaluation.outcome import Outcome, Terms
from pipeline.evaluation.registry import POLICIES, choose
from pipeline.evaluation.runs import Run, run_policy
from pipeline.evaluation.settings import CompareSettings
from pipeline.evaluation.workload import Workload

REHEARSAL_ROWS = 300


class Row(Figures, frozen=True, kw_only=True):
    """One policy at one capacity, over all edges."""

    policy: str
    capacity: str
    hit_rate_by_period: list[float]
    edges: dict[str, Figures]


class Note(Struct, frozen=True):
    """What the reader should know of a policy. An empty list stands for all."""

    policy: str
    text: str
    capacities: list[str] = []
    edges: list[str] = []


class Comparison(Struct, frozen=True, kw_only=True):
    v: int = 1
    requests: int
    scored_requests: int
    edges: list[str]
    capacities: list[str]
    edge_capacity: dict[str, str]
    model: str
    objective: str
    delay: float
    warmup_days: float
    scored_from: float
    period_seconds: int
    periods: list[float]
    rows: list[Row]
    notes: list[Note]


def compare_policies(
    workload: Workload,
    model: ModelSettings,
    caches: list[CacheSettings],
    settings: CompareSettings,
    on_progress: Callable[[str, float], None] = lambda label, done: None,
) -> Comparison:
    """Run the chosen policies. The caches differ only in their capacity."""
    span = Span.of(workload.times, settings.warmup_seconds())
    terms = Terms(span.start, settings.baseline_interval * HOUR, not caches[0].saves_bytes)
    keys = choose(settings.policies)
    notes = [Note(key, POLICIES[key].how_to_install) for key in keys if not POLICIES[key].installed]
    keys = [key for key in keys if POLICIES[key].installed]
    runs_each = len(caches) * len(workload.edges)
    rows: list[Row] = []
    for position, key in enumerate(keys):
        on_progress(POLICIES[key].label, position / len(keys))
        _rehearse(key, workload, model, caches[0], terms)
        sheet = _Sheet(key, workload, span)
        for done, run in enumerate(run_policy(key, workload, model, caches, terms), 1):
            sheet.add(run)
            on_progress(POLICIES[key].label, (position + done / runs_each) / len(keys))
        rows += sheet.rows()
        notes += sheet.notes(len(caches))
    return Comparison(
        requests=len(workload.times),
        scored_requests=int((workload.times >= span.start).sum()),
        edges=[edge.name for edge in workload.edges],
        capacities=[cache.capacity for cache in caches],
        edge_capacity=dict(caches[0].edge_capacity),
        model=model.model,
        objective="bytes" if caches[0].saves_bytes else "hits",
        delay=caches[0].delay,
        warmup_days=(span.start - span.origin) / DAY,
        scored_from=span.start,
        period_seconds=span.period,
        periods=span.periods.tolist(),
        rows=rows,
        notes=notes,
    )


def _rehearse(
    key: str, workload: Workload, model: ModelSettings, cache: CacheSettings, terms: Terms
) -> None:
    """Run the trace's first rows, so that importing and compiling stay out of the timings."""
    untrained = replace(terms, scored_from=workload.times[0])
    head = workload.head(REHEARSAL_ROWS)
    if len(head.times):
        list(run_policy(key, head, model, [cache], untrained))


class _Sheet:
    """Collects one policy's runs."""

    def __init__(self, key: str, workload: Workload, span: Span) -> None:
        self._key, self._workload, self._span = key, workload, span
        self._scores: dict[str, dict[str, Score]] = defaultdict(dict)
        self._noted: dict[str, list[tuple[str, str]]] = defaultdict(list)

    def add(self, run: Run) -> None:
        capacity, edge = run.cache.capacity, run.edge.name
        if isinstance(run.outcome, Outcome):
            self._scores[capacity][edge] = Score.of(run.edge, run.outcome, self._span, run.seconds)
        note = run.outcome.note if isinstance(run.outcome, Outcome) else f"left out: {run.outcome}"
        if note:
            self._noted[note].append((capacity, edge))

    def rows(self) -> Iterable[Row]:
        has_sizes = self._workload.has_sizes
        for capacity, scores in self._scores.items():
            if len(scores) == len(self._workload.edges):
                total = Score.total(list(scores.values()))
                yield Row(
                    **structs.asdict(total.figures(has_sizes)),
                    policy=self._key,
                    capacity=capacity,
                    hit_rate_by_period=(total.hits / total.requests).tolist(),
                    edges={name: score.figures(has_sizes) for name, score in scores.items()},
                )

    def notes(self, capacities: int) -> Iterable[Note]:
        def unless_all(names: Iterable[str], count: int) -> list[str]:
            distinct = list(dict.fromkeys(names))
            return distinct if len(distinct) < count else []

        for text, places in self._noted.items():
            at_capacities = unless_all((capacity for capacity, _ in places), capacities)
            at_edges = unless_all((edge for _, edge in places), len(self._workload.edges))
            yield Note(self._key, text, at_capacities, at_edges)
