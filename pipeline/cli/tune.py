"""`hrs tune`: pick hyper-parameters on a trace, and write them as a settings file."""

from pathlib import Path
from typing import Any

import click
import msgspec

from operators.settings import CacheSettings, ModelSettings
from pipeline.cli.arguments import takes_trace
from pipeline.cli.flag_warnings import warn_unused
from pipeline.cli.options import with_settings
from pipeline.cli.trace_input import warn_if_all_name_their_edge, with_progress
from pipeline.common.files import check_writable, write_text
from pipeline.evaluation.settings import TuneSettings
from pipeline.traces.settings import TraceSettings


@click.command()
@takes_trace()
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The settings file to write, for `hrs run --config`.  [default: standard output]",
)
@with_settings(
    settings=TuneSettings, cache=CacheSettings, model=ModelSettings, reading=TraceSettings
)
def tune(
    paths: tuple[Path, ...],
    output: Path | None,
    settings: TuneSettings,
    cache: CacheSettings,
    model: ModelSettings,
    reading: TraceSettings,
) -> None:
    """Pick hyper-parameters on a trace, by forward-chaining folds.

    The search starts from the settings given. Ctrl-C ends it early and keeps the best so far.
    """
    from pipeline.evaluation.tuning import Folds, factors_for, settings_file
    from pipeline.evaluation.workload import Workload
    from pipeline.traces.reader import Trace

    factors_for(model, settings)  # check the names before the trace is read
    warn_unused("on tuning", "shield", "control_edges")
    if output:
        check_writable(output, paths)
    trace = Trace(paths, reading, cache=cache)
    workload = Workload.of(with_progress(trace), cache.default_bytes, parts=cache.parts)
    warn_if_all_name_their_edge(trace)
    folds = Folds(workload, cache)
    measure = "byte hit rate" if cache.saves_bytes else "hit rate"
    _say(f"Trial  Validation {measure}")
    kept, count, interrupted = [], 0, False
    try:
        for count, trial in enumerate(folds.search(model, settings), 1):
            kept += [trial] * trial.kept
            step = (
                f"{trial.moved} = {_shown(trial.values[trial.moved])}" if trial.moved else "start"
            )
            _say(f"{count:5}  {trial.score:6.2f}%  {'kept' if trial.kept else '':4}  {step}")
    except KeyboardInterrupt:
        if not kept:
            raise
        interrupted = True
    first, best = kept[0], kept[-1]
    ending = "interrupted" if interrupted else "--max-trials was reached"
    ending = ending if interrupted or count == settings.max_trials else "no step gains more"
    findings = [
        f"The search ended after trial {count}: {ending}.",
        f"Validation {measure}: {first.score:.2f}% before, {best.score:.2f}% after.",
    ]
    if not interrupted:
        before = folds.test(model)
        tuned = msgspec.structs.replace(model, **best.values)
        after = before if best is first else folds.test(tuned)
        findings.append(f"On the held-out last fifth: {before:.2f}% before, {after:.2f}% after.")
        if after < before:
            findings.append("The gain did not hold there: prefer the settings that you began with.")
    _say("\n".join(findings))
    text = "".join(f"# {line}\n" for line in findings) + settings_file(model, cache, best.values)
    if output:
        write_text(output, text)
    else:
        click.echo(text, nl=False)


def _shown(value: Any) -> str:
    return ",".join(f"{item:.4g}" for item in (value if isinstance(value, tuple) else [value]))


def _say(line: str) -> None:
    click.echo(line, err=True)
