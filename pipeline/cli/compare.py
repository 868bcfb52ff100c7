"""`hrs compare`: what would HRS gain on my own logs?"""

from pathlib import Path
from typing import Annotated, Any

import click
import msgspec

from operators.settings import CacheSettings, ModelSettings, parse_capacity
from pipeline.cli.options import with_settings
from pipeline.cli.trace_input import read_trace, trace_argument
from pipeline.errors import HrsError
from pipeline.evaluation.settings import CompareSettings
from pipeline.files import check_writable, write_text
from pipeline.progress import progress_bar
from pipeline.traces.settings import TraceSettings

_CAPACITIES = msgspec.Meta(description="Capacities of an edge, in videos (200) or bytes (500GB).")
_USUAL = CacheSettings(capacity="1")

# The job's cache settings, with a list for the capacity.
CacheChoices = msgspec.defstruct(
    "CacheChoices",
    [
        ("capacity", Annotated[tuple[str, ...], _CAPACITIES], ("20", "200", "2000")),
        *(
            (field.name, field.type, getattr(_USUAL, field.name))
            for field in msgspec.structs.fields(CacheSettings)
            if field.name != "capacity"
        ),
    ],
    kw_only=True,
)


@click.command()
@trace_argument
@click.option("--json", "as_json", is_flag=True, help="Print every figure as JSON, not tables.")
@click.option("--by-edge", is_flag=True, help="Print the tables for each edge as well.")
@click.option(
    "--report",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write one self-contained HTML page with charts.",
)
@with_settings(
    settings=CompareSettings, choices=CacheChoices, model=ModelSettings, trace=TraceSettings
)
def compare(
    paths: tuple[Path, ...],
    as_json: bool,
    by_edge: bool,
    report: Path | None,
    settings: CompareSettings,
    choices: Any,
    model: ModelSettings,
    trace: TraceSettings,
) -> None:
    """Measure HRS beside other cache policies on a trace.

    \b
    Quick policies: hrs, lru, arc, s3-fifo, sieve, w-tinylfu, gdsf, lhd, belady.
    The others: hrs-paper, lfu, lirs, lecar, cacheus, lrb, 3l-cache, oplfu,
    popcaching, deepcache, optimal.
    """  # fmt: skip
    from pipeline.evaluation.comparison import compare_policies
    from pipeline.evaluation.registry import choose
    from pipeline.evaluation.summary import notes_of
    from pipeline.evaluation.terminal import comparison_text
    from pipeline.evaluation.workload import Workload

    caches = _caches(choices)
    choose(settings.policies)  # a wrong name should not wait for the trace to be read
    if report:
        check_writable(report, paths)
    workload = Workload.of(read_trace(paths, trace), caches[0].default_bytes, settings.merge_edges)
    with progress_bar() as bar:
        task = bar.add_task("Comparing", total=1)
        comparison = compare_policies(
            workload,
            model,
            caches,
            settings,
            lambda label, done: bar.update(task, description=label, completed=done),
        )
    if not comparison.rows:
        raise HrsError("\n".join(["no policy could run", *notes_of(comparison)]))
    click.echo(msgspec.json.encode(comparison) if as_json else comparison_text(comparison, by_edge))
    if report:
        from pipeline.evaluation.report import report_page

        write_text(report, report_page(comparison, ", ".join(path.name for path in paths)))


def _caches(choices: Any) -> list[CacheSettings]:
    """Return settings for each distinct capacity, smallest first."""
    shared = msgspec.structs.asdict(choices)
    try:
        given = [CacheSettings(**shared | {"capacity": text}) for text in choices.capacity]
    except ValueError as error:
        raise HrsError(str(error)) from None
    if not given:
        raise HrsError("--capacity names no capacity")
    distinct = {parse_capacity(cache.capacity): cache for cache in given}
    return [distinct[key] for key in sorted(distinct, key=lambda c: (c.in_bytes, c.amount))]
