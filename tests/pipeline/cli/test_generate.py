import csv

import pytest
from click.testing import CliRunner

from operators.records import Requests
from pipeline.cli.main import hrs
from pipeline.synthetic.requests import generate
from pipeline.synthetic.settings import GenerateSettings
from pipeline.traces.reader import Trace

ARGUMENTS = ["generate", "--requests", "70000", "--days", "2", "--sizes"]


@pytest.mark.parametrize("name", ["trace.csv", "trace.csv.gz", "-"])
def test_the_written_trace_reads_back_exactly(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(hrs, [*ARGUMENTS, "--output", name])
    path = tmp_path / name
    if name == "-":
        path.write_bytes(result.stdout_bytes)
    assert path.read_bytes().startswith(b"\x1f\x8b" if "gz" in name else b"time,video,edge,size\n")
    written = Requests.concat(list(Trace([path])))
    made = Requests.concat(list(generate(GenerateSettings(requests=70000, days=2, sizes=True))))
    for column in ("time", "video", "edge", "size"):
        assert getattr(written, column).tolist() == getattr(made, column).tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--videos", "0"], "--videos"), (["--output", "absent/trace.csv"], "cannot write absent")],
)
def test_a_wrong_argument_is_named(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(hrs, ["generate", *arguments])
    assert result.exit_code == 1
    assert message in result.stderr


def test_a_trace_is_played_as_segments_and_its_ids_stay_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "views.csv").write_text('time,video\n1700000000,"a,""b"\n1700009000,c\n')
    result = CliRunner().invoke(hrs, ["generate", "views.csv", "--parts", "--days", "3"])
    rows = list(csv.DictReader(result.stdout.splitlines()))
    assert list(rows[0]) == ["time", "video", "edge", "part", "bytes", "client"]
    assert {(row["video"], row["client"]) for row in rows} == {('a,"b', "1"), ("c", "2")}
    assert "--days has no effect with a trace" in result.stderr


def test_an_id_that_looks_like_a_formula_is_kept_with_a_warning(tmp_path):
    (trace := tmp_path / "trace.csv").write_text("time,video\n1,=1+1\n")
    result = CliRunner().invoke(hrs, ["generate", str(trace), "--parts"])
    assert ",=1+1," in result.stdout
    assert "formulas" in result.stderr


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ",")])
def test_real_watch_times_and_lengths_are_played(tmp_path, separator, mark):
    rows = [
        "time,video,watched,length",
        "900,b,0,60",
        "0,a,8.500,10.000",
        "100,a,99,10",
        "200,a,4,10",
    ]
    text = "".join(row.replace(",", separator).replace(".", mark) + "\n" for row in rows)
    (tmp_path / "viewings.csv").write_text(text)
    flags = ["--parts", "--segment-seconds", "4", "--renditions", "8"]
    result = CliRunner().invoke(hrs, ["generate", str(tmp_path / "viewings.csv"), *flags])
    played = list(csv.DictReader(result.stdout.splitlines()))
    assert [row["video"] + row["part"] for row in played] == [
        *["a1/0", "a1/1", "a1/2"] * 2,
        *["a1/0", "b1/0"],
    ]
    assert [int(row["bytes"]) for row in played[:3]] == pytest.approx([4e6, 4e6, 2e6], rel=0.25)
