"""Regenerate the figure and tables of docs/results.md, and the README's table, from traces.

    python -m benchmarks.results FOLDER

The folder has a file for each of PLANS, such as `cran.csv.gz`.
"""

import os
import re
from pathlib import Path

import click

from benchmarks.results import tables
from benchmarks.results.figure import figure_svg
from benchmarks.results.runs import Changes, Plan, Results, Runs

ROOT = Path(__file__).parents[2]
PAGES = ("README.md", "docs/results.md")
KEPT = Path(__file__).with_name("other_policies.csv")
BLOCK = re.compile(r"(<!-- begin (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)

COMMON = ["arc", "s3-fifo", "sieve", "w-tinylfu", "gdsf", "lirs", "lhd", "belady"]
ON_BYTES = [*COMMON, "3l-cache"]
ON_SEGMENTS = ["arc", "s3-fifo"]  # long traces, so only two strong and quick ones
ON_VIDEOS = [*COMMON, "lfu", "lecar", "cacheus", "oplfu", "popcaching", "deepcache", "optimal"]
PARTS: dict[str, Changes] = {"HRS `--parts`": {"partial": False}}
PAPER: dict[str, Changes] = {"HRS `--model paper`": {"model": "paper"}}
VIDEO_SIZES = ["20", "200", "1000", "5000"]
SETTINGS: dict[str, Changes] = {
    "Defaults": {},
    "`--time-scales 2` (only one)": {"time_scales": [2.0]},
    "`--no-other-edges`": {"other_edges": False},
    "`--no-trends`": {"trends": False},
    "`--self-correction 0`": {"self_correction": 0},
    "`--no-negative-events`": {"negative_events": False},
    "`--no-rhythms`": {"rhythms": False},
    "`--no-calibration`": {"calibration": False},
    "`--horizon 0`": {"horizon": 0},
    "`--write-budget 40%`": {"write_budget": "40%"},
    "`--write-budget 10%`": {"write_budget": "10%"},
    "`--prefetch-budget 0.1`": {"prefetch_budget": 0.1},
    "`--delay 60`": {"delay": 60},
}
PLANS = [
    Plan(
        "kuairand",
        ["2GB", "10GB", "50GB", "150GB"],
        [*ON_SEGMENTS, "sieve"],
        "--segment-seconds 4",
        PARTS,
        one_size="50GB",
    ),
    Plan(
        "iqiyi",
        ["20GB", "100GB", "500GB", "2000GB"],
        ON_SEGMENTS,
        "--segment-seconds 60 --video-minutes 25",
        one_size="500GB",
    ),
    Plan("cran", ["50MB", "300MB", "2GB"], ON_BYTES),
    Plan("iqiyi", VIDEO_SIZES, ON_VIDEOS, variants=PAPER, settings=SETTINGS, one_size="200"),
    Plan("globo", VIDEO_SIZES, ON_VIDEOS, variants=PAPER, settings=SETTINGS, one_size="20"),
]


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--jobs", default=os.cpu_count() or 1, help="Runs at once.")
@click.option("--kept", default=KEPT, type=Path, help="The other policies' results.")
@click.option("--output", default=ROOT, type=Path, help="Where to write the README and docs/.")
def results(folder: Path, jobs: int, kept: Path, output: Path) -> None:
    """Measure the traces in FOLDER, and rewrite the tables and the figure."""
    paths = [_path_of(plan, folder) for plan in PLANS]
    pairs = zip(PLANS, paths, strict=True)
    write([Runs(plan, path, jobs).results(kept) for plan, path in pairs], output)


def write(traces: list[Results], output: Path) -> None:
    in_bytes = [trace for trace in traces if trace.comparison.of_bytes]
    blocks = {
        "headline": [tables.headline_table(in_bytes)],
        "bytes": map(tables.comparison_table, in_bytes),
        "videos": [tables.comparison_table(t) for t in traces if not t.comparison.of_bytes],
        "settings": [tables.settings_table([trace for trace in traces if trace.settings])],
        "samples": [tables.samples_table([trace for trace in traces if trace.samples])],
        "traces": [tables.traces_table(traces)],
    }
    texts = {name: "\n\n".join(block) for name, block in blocks.items()}
    (output / "docs").mkdir(parents=True, exist_ok=True)
    for name in PAGES:
        page = (ROOT / name).read_text(encoding="utf-8")
        page = BLOCK.sub(lambda block: f"{block[1]}\n{texts[block[2]]}\n\n{block[3]}", page)
        (output / name).write_text(page, encoding="utf-8")
    segments = [trace for trace in traces if trace.plan.cut]
    (output / "docs/results.svg").write_text(figure_svg(segments), encoding="utf-8")


def _path_of(plan: Plan, folder: Path) -> Path:
    for path in sorted(folder.glob(f"{plan.source}.*")):
        return path
    raise click.ClickException(
        f"{folder} has no trace named {plan.source}, as in {plan.source}.csv"
    )


if __name__ == "__main__":
    results()
