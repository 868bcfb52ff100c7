"""Regenerate the tables and the figure of docs/results.md from a folder of traces.

python -m benchmarks.results FOLDER
"""

import os
import re
from pathlib import Path

import click

from benchmarks.results_figure import figure_svg
from benchmarks.results_runs import ROOT, Runs
from benchmarks.results_tables import Tables
from pipeline.errors import HrsError
from pipeline.evaluation.registry import POLICIES, choose

BLOCK = re.compile(r"(<!-- begin (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
SCRATCH = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hrs-cache" / "results"


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--sizes", default="20,50,100,200,500,1000,5000", help="Videos an edge.")
@click.option("--policies", default="all", help="As for hrs compare; HRS and LRU always run.")
@click.option("--scratch", default=SCRATCH, type=Path, help="Where finished runs are kept.")
@click.option(
    "--docs", default=ROOT / "docs", type=Path, help="Where to write the page and figure."
)
def results(folder: Path, sizes: str, policies: str, scratch: Path, docs: Path) -> None:
    """Measure every trace in FOLDER, one to a file. Other files there are skipped."""
    keys = choose(["hrs", "hrs-paper", "lru", *policies.split(",")])
    for key in keys:
        if not POLICIES[key].installed:
            raise click.ClickException(f"{key} is {POLICIES[key].how_to_install}")
    traces = []
    for path in sorted(filter(Path.is_file, folder.iterdir())):
        try:
            traces.append(Runs(path, sorted(map(int, sizes.split(","))), scratch))
        except HrsError as error:
            click.echo(f"skipped {path.name}: {str(error).splitlines()[0]}", err=True)
    if not traces:
        raise click.ClickException(f"{folder} has no trace")
    # The larger catalogue first: it is the harder case.
    traces.sort(key=lambda trace: -len(trace.workload.video_ids))
    tables = Tables(traces, keys)
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    page = BLOCK.sub(lambda block: f"{block[1]}\n{getattr(tables, block[2])()}\n\n{block[3]}", page)
    docs.mkdir(parents=True, exist_ok=True)
    (docs / "results.md").write_text(page, encoding="utf-8")
    (docs / "results.svg").write_text(figure_svg(traces, keys), encoding="utf-8")
    click.echo(tables.gain())


if __name__ == "__main__":
    results()
