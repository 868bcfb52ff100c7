"""`hrs compare`: what would HRS save on my own logs?"""

import shutil
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import click
import msgspec

from operators.settings import CacheSettings, ModelSettings, parse_capacity
from pipeline.cli.arguments import prints_to_output, takes_trace
from pipeline.cli.flag_warnings import warn, warn_unused
from pipeline.cli.options import with_settings
from pipeline.cli.trace_input import load_with_progress, open_trace, with_progress
from pipeline.common.files import check_writable, write_text
from pipeline.common.progress import progress_bar
from pipeline.errors import HrsError
from pipeline.evaluation.settings import CompareSettings
from pipeline.kafka.settings import KafkaSettings
from pipeline.traces.settings import SourceSettings, TraceSettings

if TYPE_CHECKING:
    from operators.records import Requests
    from pipeline.evaluation.records import Comparison
    from pipeline.evaluation.workload import Workload
    from pipeline.traces.reader import Trace

_CAPACITIES = msgspec.Meta(
    description="Capacities per edge, in videos (200) or bytes (500GB). "
    "[default: three that suit the trace]"
)
_DEFAULTS = CacheSettings(capacity="1")

# The job's cache settings, with a list for the capacity.
CacheChoices = msgspec.defstruct(
    "CacheChoices",
    [
        ("capacity", Annotated[tuple[str, ...], _CAPACITIES], ()),
        *(
            (field.name, field.type, getattr(_DEFAULTS, field.name))
            for field in msgspec.structs.fields(CacheSettings)
            if field.name != "capacity"
        ),
    ],
    kw_only=True,
)


@click.command()
@takes_trace(required=False)
@prints_to_output
@click.option("--json", "as_json", is_flag=True, help="Print every figure as JSON, not tables.")
@click.option("--by-edge", is_flag=True, help="Print the tables for each edge as well.")
@click.option(
    "--report",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write one self-contained HTML page with charts.",
)
@with_settings(
    reading=TraceSettings,
    settings=CompareSettings,
    choices=CacheChoices,
    model=ModelSettings,
    source=SourceSettings,
    kafka=KafkaSettings,
)
def compare(
    paths: tuple[Path, ...],
    as_json: bool,
    by_edge: bool,
    report: Path | None,
    settings: CompareSettings,
    choices: Any,
    model: ModelSettings,
    reading: TraceSettings,
    source: SourceSettings,
    kafka: KafkaSettings,
) -> None:
    """Simulate what HRS would save on a trace, beside nginx and other cache policies.

    \b
    Quick policies: hrs, hrs-min-uses, nginx, nginx-tuned, lru, arc, s3-fifo,
    sieve, w-tinylfu, gdsf, lhd, belady.
    The others: hrs-paper, lfu, lirs, lecar, cacheus, lrb, 3l-cache, oplfu,
    popcaching, deepcache, optimal.
    """  # fmt: skip
    from pipeline.evaluation.comparison import compare_policies
    from pipeline.evaluation.experiment import Experiment
    from pipeline.evaluation.sizing import capacities_for
    from pipeline.evaluation.summary import notes_of
    from pipeline.evaluation.verdict import verdict_of
    from pipeline.evaluation.workload import Workload

    # Check the flags first, as reading the trace may take long.
    largest = _caches(choices, choices.capacity or ["1B"])[-1]
    _warn_of_unused(settings, largest, as_json)
    if report:
        check_writable(report, paths)
    # Positions also show whether the log is a sample, so they are read without --partial too.
    reading = msgspec.structs.replace(reading, partial=reading.parts)
    trace = open_trace(
        paths, reading, source, kafka, largest if choices.capacity or largest.parts else None
    )
    sample = _sample_of(trace, settings.max_requests, largest.parts)
    batches = _without_shields(with_progress(trace), largest.shield)
    workload = Workload.of(
        batches, largest.default_bytes, settings.merge_edges, largest.parts, sample
    )
    workload = _narrowed(workload, None if settings.merge_edges else reading.edge or None)
    choices = msgspec.structs.replace(choices, shield=_shields_in_use(workload, largest))
    with progress_bar() as bar:
        task = bar.add_task("Sorting by edge", total=1)

        def show(label: str, done: float) -> None:
            bar.update(task, description=label, completed=done)

        needs_bytes = largest.min_uses > 1 or bool(largest.edge_min_uses)
        caches = _caches(choices, choices.capacity or capacities_for(workload, needs_bytes))
        _warn_of_unmatched(workload, caches)
        experiment = Experiment.of(workload, model, caches[0], settings)
        comparison = compare_policies(workload, model, caches, settings, show)
        if not comparison.rows:
            raise HrsError("\n".join(["no policy could run", *notes_of(comparison)]))
        # The log's figure is for all its edges, so it cannot stand beside one edge's or a chain's.
        is_all = workload.scored_edge is None and not largest.shield
        served = trace.served(experiment.span.start) if is_all else None
        verdict = verdict_of(
            experiment, caches, comparison, settings, trace.findings(), served, show
        )
    comparison = msgspec.structs.replace(comparison, verdict=verdict)
    if as_json:
        click.echo(msgspec.json.encode(comparison).decode())
    else:
        _print(comparison, by_edge)
    if report:
        from pipeline.evaluation.report import report_page

        write_text(report, report_page(comparison, ", ".join(p.name for p in paths) or trace.name))


def _caches(choices: Any, capacities: list[str]) -> list[CacheSettings]:
    """Return settings for each distinct capacity, smallest first."""
    shared = msgspec.structs.asdict(choices)
    del shared["capacity"]
    try:
        given = [CacheSettings(capacity=text, **shared) for text in capacities]
    except ValueError as error:
        raise HrsError(str(error)) from None
    distinct = {parse_capacity(cache.capacity): cache for cache in given}
    return [distinct[key] for key in sorted(distinct, key=lambda c: (c.in_bytes, c.amount))]


def _warn_of_unused(settings: CompareSettings, cache: CacheSettings, as_json: bool) -> None:
    from pipeline.evaluation.registry import POLICIES, choose

    keys = choose(settings.policies)
    has_hrs = not {"hrs", "hrs-min-uses"}.isdisjoint(keys)
    if not (has_hrs or settings.target_hit_rate):
        warn_unused("without hrs in --policies", ModelSettings, but=("viewing_gap",))
    if not has_hrs:
        warn_unused("without hrs in --policies", "origin_price", "p95_price", "disk_price")
    if not any(POLICIES[key].forecasts or key == "popcaching" for key in keys):
        warn_unused("on these policies", "baseline_interval")
    if as_json:
        warn_unused("with --json, which always has the edges", "by_edge")
    if not settings.prices:
        warn_unused("without --origin-price, --p95-price or --disk-price", "currency")
    if not cache.parts:
        warn_unused("without --parts or --partial", "complete_log")
    elif cache.prefetch_budget:
        warn(
            "--prefetch-budget: prefetched parts are not simulated, so they cost and serve nothing"
        )
    warn_unused("on a comparison", "contents_hours", "control_edges")


def _sample_of(trace: "Trace", max_requests: int, parts: bool) -> float:
    """Return the share of the videos that leaves about `max_requests`."""
    load_with_progress(trace)
    if not max_requests or trace.count <= max_requests:
        return 1
    return min(1, max_requests / (trace.count if parts else sum(map(len, trace))))


def _without_shields(
    batches: Iterator["Requests"], shields: Collection[str]
) -> Iterator["Requests"]:
    """Leave out a shield's own lines, as its requests are simulated."""
    left_out = 0
    for batch in batches:
        for shield in shields:
            is_own = batch.edge == shield
            batch, left_out = batch[~is_own], left_out + int(is_own.sum())
        yield batch
    if left_out:
        warn(f"--shield: {left_out:,} lines of a shield's own log are left out, as it is simulated")


def _shields_in_use(workload: "Workload", cache: CacheSettings) -> dict[str, str]:
    """Return the shields that have a scored edge, and warn of the edges that are not."""
    if not cache.shield:
        return {}
    if workload.scored_edge is not None:
        warn("--shield has no effect with --edge, as a shield needs all its edges")
        return {}
    present = {edge.name for edge in workload.edges}
    for shield, edges in cache.shields.items():
        for edge in sorted(set(edges) - present):
            warn(f"--shield {shield}: the trace has no edge {edge!r}")
    return {name: cache.shield[name] for name, own in cache.shields.items() if present & set(own)}


def _narrowed(workload: "Workload", edge: str | None) -> "Workload":
    """Score only the edge that --edge names."""
    if edge is None or list(workload.edge_names) == [edge]:
        return workload
    if edge in workload.edge_names and (narrowed := workload.only(edge)).requests:
        return narrowed
    warn(f"--edge: no request is at {edge!r}, so every edge is scored")
    return workload


def _warn_of_unmatched(workload: "Workload", caches: list[CacheSettings]) -> None:
    cache = caches[0]
    for flag, own in ("capacity", set(cache.edge_capacity)), ("min-uses", set(cache.edge_min_uses)):
        for edge in sorted(own - {*workload.edge_names, *cache.shield}):
            warn(f"--edge-{flag}: the trace has no edge {edge!r}")
    for shield in sorted(cache.shield.keys() - cache.edge_capacity.keys()):
        warn(f"the shield {shield!r} is as large as an edge, as --edge-capacity does not name it")
    if not workload.has_sizes:
        warn_unused("as the trace has no sizes", "p95_price")
        if cache.objective == "bytes":
            warn("the trace has no sizes, so --objective bytes ranks as hits does")


def _print(comparison: "Comparison", by_edge: bool) -> None:
    from pipeline.evaluation.summary import comparison_text

    text = comparison_text(comparison, by_edge)
    click.echo(text)
    if sys.stdout.isatty() and text.count("\n") >= shutil.get_terminal_size().lines:
        click.echo("\n".join(["", *comparison.verdict.text]))  # again, as it has scrolled away
