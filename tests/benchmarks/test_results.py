import json
import re

import pytest
from click.testing import CliRunner

from benchmarks.results import __main__ as script
from benchmarks.results import runs
from benchmarks.results.runs import Plan
from pipeline.cli.main import hrs


def run(command, line):
    return CliRunner().invoke(command, line.split(), catch_exceptions=False)


@pytest.mark.timeout(900)  # it runs first, and so compiles the model
def test_the_page_has_compares_figures_and_other_policies_run_once(tmp_path, monkeypatch):
    plans = [
        Plan("views", ["200MB"], ["lru"], "--segment-seconds 60", one_size="200MB"),
        Plan("views", ["9"], ["lru"], settings={"Defaults": {}}, one_size="9"),
    ]
    monkeypatch.setattr(script, "PLANS", plans)
    monkeypatch.setattr(runs, "SAMPLE", 0.5)
    monkeypatch.setattr(runs, "SAMPLES", 1)
    line = f"{tmp_path} --kept {tmp_path}/kept.csv --output {tmp_path}"
    assert "no trace named views" in run(script.results, line).stderr
    views, parts = tmp_path / "views.csv", tmp_path / "parts.csv"
    run(hrs, f"generate -o {views} --requests 600 --videos 60 --edges 2 --days 0.5")
    run(script.results, line)
    runs.Runs(plans[1], views, jobs=1).best_other(tmp_path / "kept.csv")
    assert len((tmp_path / "kept.csv").read_text().splitlines()) == 1 + len(plans)

    page = (tmp_path / "docs" / "results.md").read_text(encoding="utf-8")
    blocks = re.findall(r"<!-- begin \w+ -->(.*?)<!-- end -->", page, re.DOTALL)
    assert blocks
    assert all("views" in block for block in blocks)
    assert "views-parts" in (tmp_path / "docs" / "results.svg").read_text(encoding="utf-8")

    run(hrs, f"generate {views} --parts --segment-seconds 60 -o {parts}")
    compare = f"compare {parts} --capacity 200MB --partial --policies hrs-min-uses --json"
    ours, _, tuned = json.loads(run(hrs, compare).stdout)["rows"]
    for name, row in {"HRS `--min-uses`": ours, "Tuned nginx": tuned}.items():
        origin, written = row["origin_bytes_per_byte"], row["bytes_written_per_byte"]
        assert f"| {name} | {100 * origin:.2f} ({100 * written:.1f}) |" in page
    saved = 1 - ours["origin_bytes_per_byte"] / tuned["origin_bytes_per_byte"]
    assert f"against tuned nginx** | **{saved:.1%}** |" in page
