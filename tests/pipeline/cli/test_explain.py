import json
import re
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

from operators.edges.output.decisions import TopVideos
from operators.records import EdgeTotals, Requests
from operators.settings import CacheSettings, ModelSettings
from pipeline import offline
from pipeline.cli.main import hrs
from pipeline.explain.ranking import Ranking
from pipeline.flow import Sinks
from pipeline.synthetic.csv_writer import write_csv
from pipeline.traces.reader import Trace
from pipeline.traces.settings import TraceSettings
from tests.support.jobs import flags_of, run
from tests.support.streams import START, at_hours, decisions, stream


def invoke(*arguments):
    return CliRunner().invoke(hrs, list(map(str, arguments)))


def explained(*arguments):
    result = invoke("explain", *arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.fixture(scope="module")
def requests():
    requests = stream(1500, hours=40)
    return requests[~requests.negative]


@pytest.fixture
def trace(tmp_path, requests):
    write_csv([requests], tmp_path / "trace.csv")
    return tmp_path / "trace.csv"


@pytest.mark.parametrize("model", ["pooled", "paper"])
def test_an_explanation_agrees_with_the_decisions(trace, requests, model):
    best_first = [m for m in decisions(requests, model=model) if m["edge"] == "e1"][-1]["videos"]
    left_out = sorted(set(requests.video[requests.edge == "e1"]) - set(best_first))[0]
    flags = "--edge", "e1", "--input", trace, "--capacity", 10, "--model", model
    best, weakest, other = (explained(v, *flags) for v in (best_first[0], best_first[-1], left_out))
    assert (best["cached"], weakest["cached"], other["cached"]) == (True, True, False)
    assert (best["rank"], best["held"]) == (1, 10)
    assert best["cutoff"] == weakest["priority"] < best["priority"]
    assert best["requests"] == ((requests.video == best_first[0]) & (requests.edge == "e1")).sum()
    assert best["parts"]["own requests"] > 0
    assert (best["parts"]["other edges"] > 0) == (model == "pooled")


def test_with_no_video_it_lists_the_top_and_both_sides_of_the_cutoff(trace, requests):
    best_first = [m for m in decisions(requests) if m["edge"] == "e1"][-1]["videos"]
    flags = "--edge", "e1", "--capacity", 10, "--top", 3
    listing = explained(trace, *flags)
    names = {key: [e["video"] for e in videos] for key, videos in listing.items()}
    assert (names["top"], names["weakest_cached"]) == (best_first[:3], best_first[-5:])
    assert len(set(names["strongest_not_cached"]) - set(best_first)) == 5
    assert listing["top"][1] == explained(best_first[1], trace, *flags)

    words = invoke("explain", "--input", trace, *flags).stdout
    assert f"The cut-off is {listing['weakest_cached'][-1]['priority']:.4g}." in words
    for term in ("priority", "cut-off", *listing["top"][0]["parts"]):
        assert re.search(rf"^{term}  +\w", words, re.MULTILINE)


@pytest.mark.parametrize("flags", [[10], ["4kB"], ["4kB", "--objective", "bytes"]])
def test_the_plot_draws_what_the_text_says(tmp_path, monkeypatch, flags):
    requests, figures = stream(1500, hours=40, sizes=True), []
    write_csv([requests[~requests.negative]], tmp_path / "t.csv", sizes=True)
    monkeypatch.setattr(Figure, "savefig", lambda figure, _: figures.append(figure))
    asked = "explain", "v2", tmp_path / "t.csv", "--edge", "e0", "--capacity", *flags
    at_the_end = invoke(*asked, "--plot", tmp_path / "plot.png").stdout
    lines = {line.get_label(): line.get_data() for axes in figures[0].axes for line in axes.lines}
    earlier = invoke(*asked, "--at", lines["cut-off"][0][-10]).stdout
    for words, point in ((at_the_end, -1), (earlier, -10)):
        for line, term in (("cut-off",) * 2, ("priority",) * 2, ("intensity", "  total")):
            said = float(re.search(rf"^{term} +([\d.e+-]+)", words, re.MULTILINE)[1])
            assert lines[line][1][point] == pytest.approx(said, rel=1e-3)


def test_flags_that_cannot_change_the_answer_are_warned_of(trace):
    flags = "--edge", "e0", "--capacity", 5, "--brokers", "unused", "--delta0", 1, "--top", 3
    warnings = invoke("explain", "v1", trace, *flags).stderr
    assert set(re.findall(r"warning: (\S+) has no effect", warnings)) == set(flags[4::2])


def test_the_output_file_gets_the_answer_but_is_never_the_trace(trace, tmp_path):
    asked, file = ("explain", "v1", trace, "--capacity", 5), tmp_path / "answer"
    assert invoke(*asked, "--edge", "e0", "-o", file).stdout == ""
    assert invoke(*asked, "--edge", "nowhere", "-o", file).exit_code == 1
    assert file.read_text().startswith("'v1' is ")
    assert "is part of the trace" in invoke(*asked, "--edge", "e0", "-o", trace).stderr


def test_a_video_may_have_the_name_of_a_file(trace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "v1").touch()
    assert explained("v1", "--input", trace, "--edge", "e0", "--capacity", 5)["video"] == "v1"


def test_under_partial_the_trace_and_the_topic_give_the_stretches_of_the_decisions(tmp_path, kafka):
    trace, cache = tmp_path / "parts.csv", ("--partial", "--capacity", "300MB")
    shape = "--requests", 12_000, "--videos", 30, "--edges", 2, "--days", 0.3
    assert invoke("generate", "--parts", *shape, "-o", trace).exit_code == 0
    requests = Trace([trace], TraceSettings(partial=True))
    messages = offline.decide(
        requests, ModelSettings(), CacheSettings(capacity="300MB", partial=True)
    )
    *_, contents = (message for message in messages if message["edge"] == "B")
    listing = explained(trace, *cache, "--top", 30, "--edge", "B")
    assert (
        {e["video"]: e["stretches"] for e in listing["top"] if e["stretches"]}
        == contents["stretches"]
        != {}
    )
    assert any(e["reach"]["0"] > e["reach"]["50"] for e in listing["top"] if e["reach"])

    assert invoke("replay", trace, "--partial", *flags_of(kafka)).exit_code == 0
    run(*flags_of(kafka), *cache, "--until-end", "--no-checkpoint")
    assert explained(*flags_of(kafka), "--top", 30, "--edge", "B") == listing


def test_a_url_names_its_video_and_a_part_that_is_not_kept(tmp_path):
    shape = "--requests", 6000, "--videos", 30, "--edges", 1, "--days", 0.3
    assert invoke("generate", "--parts", *shape, "-o", tmp_path / "parts.csv").exit_code == 0
    flags = "--input", tmp_path / "parts.csv", "--partial", "--capacity", "300MB"
    cut = next(
        (e["video"], rendition.replace("*", str(bounds[1])))
        for e in explained(*flags, "--top", 60)["top"]
        for rendition, bounds in (e["stretches"] or {}).items()
        if len(bounds) == 2
    )
    url = "https://cdn.example/vod/{}/{}?token=1".format(*cut)
    told = invoke("explain", url, *flags, "--video-paths", "/vod/{video}/index.m3u8")
    guessed = invoke("explain", url, *flags)
    assert told.stdout == guessed.stdout and told.stdout.startswith(f"{cut[0]!r} is cached")
    assert f"The part {cut[1]!r} is not kept" in told.stdout
    assert "seems to be" in guessed.stderr and "seems to be" not in told.stderr
    assert told.stdout.index("expected") < told.stdout.index("priority")
    assert "fits the URL" in invoke("explain", "/vod/none/1.ts", *flags).stderr


def test_between_ticks_the_decisions_answer_and_no_request_is_denied(monkeypatch):
    requests = at_hours(
        *((h, "old") for h in (0, 0.1)), *((1.5 + n / 3600, "new") for n in range(52))
    )
    requests = Requests.concat([requests, at_hours((1.6, "once"), (1.7, "new"))])
    topics = {"decisions": [], "intensities": []}
    sinks = Sinks(*(offline.CallbackSink(topic.append) for topic in topics.values()))
    offline.run([requests], sinks, ModelSettings(), CacheSettings(capacity="1"))
    values = {name: [v for m in topic for v in m.values] for name, topic in topics.items()}
    ticks = [v for v in values["intensities"] if json.loads(v)["time"] < START + 5400]
    monkeypatch.setattr("pipeline.explain.source.tail", lambda _, name, *__: [values[name]])
    monkeypatch.setattr("pipeline.cli.explain.time", SimpleNamespace(time=lambda: START + 6300))

    def ask(video, *flags):
        return invoke("explain", video, "--brokers", "unused", *flags)

    for values["intensities"] in ([], ticks):
        assert ask("new").stdout.startswith("'new' is cached at edge 'A'")
        assert json.loads(ask("/vod/new/1.ts", "--json").stdout)["cached"]
        assert ask("once").exit_code == 1 and "no request" not in ask("once").stderr
    assert re.search(r"as of .* \(\d+ min ago\), and requests since", ask("once").stderr)
    assert re.match(r"'old' is not cached .* \(3 min ago\).\nIt was evicted at", ask("old").stdout)


def test_an_earlier_time_sees_only_earlier_requests(trace, requests):
    flags = "v1", "--edge", "e0", "--input", trace, "--capacity", 10
    early = explained(*flags, "--at", "2023-11-15T03:13:20")
    assert START < early["time"] <= START + 5 * 3600
    own = (requests.video == "v1") & (requests.edge == "e0")
    assert early["requests"] == (own & (requests.time <= early["time"])).sum()


def test_the_time_is_read_in_the_timezone_or_from_now(trace, monkeypatch):
    flags = "v1", "--edge", "e0", "--input", trace, "--capacity", 10
    in_tokyo = explained(*flags, "--at", "2023-11-15 12:13:20", "--timezone", "Asia/Tokyo")
    assert START + 4 * 3600 < in_tokyo["time"] <= START + 5 * 3600
    clock = SimpleNamespace(time=lambda: START + 7 * 3600)
    monkeypatch.setattr("pipeline.traces.times.moments.time", clock)
    assert explained(*flags, "--at", "-2h") == in_tokyo


def test_an_id_stays_text_in_words_and_in_the_plot(tmp_path):
    video = "$\\frac$ <b>&"
    write_csv([at_hours(*((h / 3, video) for h in range(30)))], tmp_path / "t.csv")
    plot = tmp_path / "plot.svg"
    result = invoke(
        "explain", video, "--input", tmp_path / "t.csv", "--capacity", 1, "--plot", plot
    )
    assert result.stdout.startswith(f"{video!r} is cached at edge 'A'")
    assert ElementTree.parse(plot).getroot().tag.endswith("svg")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["v1", "--capacity", 5], "pick one with --edge: 'e0', 'e1', 'e2'"),
        (["v1", "--capacity", 5, "--edge", "x"], "nothing for the edge 'x'; it has 'e0'"),
        (["nope", "--capacity", 5, "--edge", "e0"], "no request for it"),
        (["--capacity", 5, "--plot", "p.png"], "--plot draws one video"),
        (["v1", "--capacity", 5, "--at", "noon"], "--at: 'noon' is not a time"),
        (["v1", "--edge", "e0"], "--input TRACE with --capacity"),
    ],
)
def test_what_cannot_be_explained_says_why(trace, flags, message):
    result = invoke("explain", *flags, "--input", trace)
    assert result.exit_code == 1
    assert message in result.stderr


def test_under_parts_it_agrees_with_the_job_on_order_and_disk(tmp_path):
    trace, capacity = tmp_path / "parts.csv", "2GB"
    shape = "--requests", 20_000, "--videos", 200, "--edges", 1, "--days", 0.5
    assert invoke("generate", "--parts", *shape, "-o", trace).exit_code == 0
    listing = explained(trace, "--parts", "--capacity", capacity, "--top", 200)
    held = [e for e in listing["top"] if e["cached"]]

    said, reports = [], []
    sinks = Sinks(offline.CallbackSink(said.append), reports=offline.CallbackSink(reports.append))
    requests = Trace([trace], TraceSettings(parts=True))
    offline.run(requests, sinks, ModelSettings(), CacheSettings(capacity=capacity, parts=True))
    assert [e["video"] for e in held] == json.loads(said[-1].values[-1])["videos"]
    used = [report.used for report in reports if isinstance(report, EdgeTotals)][-1]
    assert sum(e["held_bytes"] for e in held) == used > 10**9
    leaders = [report for report in reports if isinstance(report, TopVideos)][-1]  # the live page's
    assert [e.video for e in Ranking(leaders).listing(99, 0).top] == list(leaders.videos) != []
