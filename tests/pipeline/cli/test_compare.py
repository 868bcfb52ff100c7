import base64
import csv
import importlib.util
import json
import random
import re
from collections import Counter, defaultdict
from html.parser import HTMLParser

import pytest
from click.testing import CliRunner

from operators.records import EdgeTotals
from operators.settings import CacheSettings, ModelSettings, parse_capacity
from pipeline import offline
from pipeline.cli.main import hrs
from pipeline.evaluation.registry import POLICIES
from pipeline.flow import Sinks
from pipeline.traces.reader import Trace
from pipeline.traces.settings import TraceSettings
from tests.support import jobs

MARKUP, ESCAPES = '<script>alert("x")</script>[red]&', "\x1b[2J\u202e"


def invoke(*arguments):
    return CliRunner().invoke(hrs, list(map(str, arguments)), catch_exceptions=False)


def compared(*arguments):
    result = invoke("compare", "--json", *arguments)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.fixture(scope="module")
def trace(tmp_path_factory):
    path = tmp_path_factory.mktemp("compare") / "trace.csv"
    shape = ("--requests", 6000, "--videos", 400, "--edges", 2, "--days", 2, "--sizes")
    assert invoke("generate", "-o", path, *shape).exit_code == 0
    return path


def counted_plainly(trace, decisions, start, delay):
    """Take each edge's requests and changes as one sorted list, with a set for the cache."""
    with trace.open() as file:
        events = [(float(row["time"]), 0, row) for row in csv.DictReader(file)]
    last_request = {row["edge"]: time for time, _, row in events}
    changes = [m for m in map(json.loads, decisions.read_text().splitlines()) if "admit" in m]
    events += [(m["time"] + delay, 1, m) for m in changes]
    held, missed, counts = defaultdict(set), {}, defaultdict(Counter)
    for time, is_change, event in sorted(events, key=lambda event: event[:2]):
        edge = event["edge"]
        count = counts[edge] if float(event["time"]) >= start else Counter()
        if not is_change:
            hit, size = event["video"] in held[edge], int(event["size"])
            count.update(requests=1, hits=hit, fetches=not hit, bytes=size, hit_bytes=hit * size)
            missed |= {} if hit else {(edge, event["video"]): time}
        elif time < last_request[edge]:
            held[edge] = held[edge] - set(event["evict"]) | set(event["admit"])
            for video in event["admit"]:
                count.update(writes=1, fetches=event["time"] - missed.pop((edge, video), 0) > 60)
    return counts


@pytest.mark.parametrize(
    "flags",
    [
        ("--capacity", "20", "--prefetch-budget", "0.1"),
        ("--capacity", "30", "--edge-capacity", "B=90", "--model", "paper"),
    ],
)
def test_hrs_rows_are_the_jobs_own_decisions_counted_plainly(trace, tmp_path, flags):
    decisions = tmp_path / "decisions.jsonl"
    jobs.run("--input", trace, "--output", decisions, *flags)
    result = compared(trace, "--policies", "hrs", "--warmup", "12h", "--delay", 30, *flags)
    [row] = result["rows"]
    counts = counted_plainly(trace, decisions, result["scored_from"], delay=30)
    total = sum(counts.values(), Counter())
    assert result["warmup_days"] == 0.5
    for figures, count in [(row, total), *((row["edges"][e], counts[e]) for e in "AB")]:
        assert figures["requests"] == count["requests"]
        assert figures["hit_rate"] == count["hits"] / count["requests"]
        assert figures["byte_hit_rate"] == count["hit_bytes"] / count["bytes"]
        assert figures["origin_fetches_per_request"] == count["fetches"] / count["requests"]
        assert figures["writes_per_request"] == count["writes"] / count["requests"]


@pytest.mark.parametrize(("objective", "rate"), [("hits", "hit_rate"), ("bytes", "byte_hit_rate")])
def test_the_verdict_follows_the_objective_and_passes_over_the_optima(trace, objective, rate):
    flags = ("--capacity", "4GB", "--policies", "hrs,lru,optimal", "--objective", objective)
    ours, lru, optimal = (row[rate] for row in compared(trace, *flags)["rows"])
    verdict = ["4GB", f"{100 * ours:.2f}", "LRU", f"{100 * lru:.2f}", f"{100 * (ours - lru):+.2f}"]
    lines = invoke("compare", trace, *flags).stdout.splitlines()
    assert optimal > lru
    assert verdict in [line.split()[:5] for line in lines]


def test_capacities_are_sorted_and_edges_merge(trace):
    result = compared(trace, "--capacity", "1GB,50,5,1000MB", "--policies", "LRU", "--merge-edges")
    assert result["capacities"] == ["5", "50", "1000MB"]
    assert result["edges"] == ["all"]
    assert result["scored_requests"] == 3000


def test_a_policy_that_is_not_installed_is_named_with_its_command(trace, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    output = invoke("compare", trace, "--policies", "lru,arc,sieve,deepcache").stdout
    verdict = output.split("\n\n")[1]
    assert "only with LRU: `pip install libcachesim torch`" in verdict
    assert "`make install EXTRAS=peers,deepcache` adds ARC, SIEVE and DeepCache" in verdict
    assert "ARC, SIEVE: not installed; run `pip install libcachesim`" in output
    assert "DeepCache: not installed; run `pip install torch`" in output
    alone = invoke("compare", trace, "--policies", "arc")
    assert alone.exit_code == 1
    assert "pip install libcachesim" in alone.stderr


def test_a_policy_is_left_out_only_where_it_cannot_run(trace):
    pytest.importorskip("libcachesim")
    result = compared(trace, "--capacity", "1,20", "--policies", "s3-fifo")
    assert [row["capacity"] for row in result["rows"]] == ["20"]
    assert [note["capacities"] for note in result["notes"]] == [["1"]]


def test_the_verdict_comes_first_and_its_figures_can_be_checked(trace):
    flags = ("--capacity", "4GB", "--policies", "hrs,lru", "--objective", "bytes")
    prices = ("--origin-price", 0.5, "--disk-price", 2, "--currency", "EUR")
    result = compared(trace, *flags, *prices, "--target-hit-rate", "30")
    verdict, [ours, lru] = result["verdict"], result["rows"]
    [saving] = verdict["savings"]
    saved = 1 - (1 - ours["byte_hit_rate"]) / (1 - lru["byte_hit_rate"])
    assert verdict["result"] == "wins"
    assert "simulation" in verdict["text"][0]
    assert saving["writes_saved_vs_lru"] == pytest.approx(saved)
    assert f"{saved:.1%} fewer bytes than under LRU" in verdict["text"][0]
    assert invoke("compare", trace, *flags).stdout.startswith(verdict["text"][0])

    with trace.open() as file:
        rows = [r for r in csv.DictReader(file) if float(r["time"]) >= result["scored_from"]]
    months = (float(rows[-1]["time"]) - result["scored_from"]) / (30 * 86_400)
    gigabytes = sum(int(row["size"]) for row in rows) / 1e9 / months
    money = 0.5 * gigabytes * (ours["byte_hit_rate"] - lru["byte_hit_rate"])
    assert saving["origin_money_per_month"] == pytest.approx(money, abs=0.01)
    assert f"saves {money:,.0f} EUR per month" in " ".join(verdict["text"])
    written = 1e9 * gigabytes * (1 - ours["byte_hit_rate"]) / 30
    assert saving["bytes_written_per_day"] == pytest.approx(written)
    further = (parse_capacity(saving["lru_capacity"]).amount - 4e9) / 1e9
    assert saving["disk_money_per_month"] == pytest.approx(2 * 2 * further)

    for policy, capacity, rate in [
        ("lru", saving["lru_capacity"], ours["byte_hit_rate"]),
        *((policy, verdict["target"][policy], 0.3) for policy in ("hrs", "lru")),
    ]:
        both = f"{int(0.95 * parse_capacity(capacity).amount)}B,{capacity}"
        rows = compared(trace, *flags, "--capacity", both, "--policies", policy)["rows"]
        assert rows[0]["byte_hit_rate"] < rate <= rows[1]["byte_hit_rate"]


@pytest.mark.parametrize(
    ("flags", "result", "words"),
    [
        (("--capacity", 20, "--delay", 100_000), "loses", "more videos than under LRU"),
        (("--capacity", 20, "--warmup", "47h"), "too short", "follow the warm-up"),
        (("--capacity", 400), "too short", "never fills a cache of 400 videos"),
        (("--policies", "lru"), "not run", "HRS was not run"),
    ],
)
def test_the_verdict_is_as_plain_when_hrs_does_not_win(trace, flags, result, words):
    verdict = compared(trace, "--policies", "hrs", *flags)["verdict"]
    assert verdict["result"] == result
    assert words in verdict["text"][0]


@pytest.mark.parametrize("command", ["compare", "tune"])
def test_a_trace_that_spans_no_time_gets_a_message(tmp_path, command):
    (tmp_path / "instant.csv").write_text("time,video\n" + "1700000000,a\n" * 50)
    result = invoke(command, tmp_path / "instant.csv", "--capacity", 5)
    assert result.exit_code == 1
    assert "the trace spans no time" in result.stderr


def test_capacities_come_from_the_trace(trace):
    result = compared(trace, "--policies", "lru")
    assert all(parse_capacity(capacity).in_bytes for capacity in result["capacities"])
    assert 0.05 < result["rows"][0]["hit_rate"] < result["rows"][-1]["hit_rate"] < 0.8


def test_one_edge_is_scored_as_it_is_among_the_others(trace):
    flags = (trace, "--capacity", 20, "--policies", "hrs", "--warmup", 1)
    [all_edges], [alone] = (compared(*flags, *edge)["rows"] for edge in ([], ["--edge", "B"]))
    assert list(alone["edges"]) == ["B"]
    assert alone["hit_rate"] == all_edges["edges"]["B"]["hit_rate"]


def test_flags_without_effect_are_named(trace):
    flags = ("--horizon", 1, "--baseline-interval", 2, "--edge-capacity", "Z=5", "--edge", "Y")
    warnings = invoke("compare", trace, "--policies", "lru", *flags).stderr
    assert all(f"warning: {flag}" in warnings for flag in flags[::2])


@pytest.fixture(scope="module")
def segments(tmp_path_factory):
    path = tmp_path_factory.mktemp("compare") / "segments.csv"
    shape = ("--requests", 20_000, "--videos", 200, "--edges", 2, "--days", 2)
    assert invoke("generate", "-o", path, "--parts", "--segment-seconds", 30, *shape).exit_code == 0
    return path


def test_on_parts_hrs_has_the_jobs_own_figures_and_lru_caches_single_segments(segments):
    flags = ("--parts", "--capacity", "1GB")
    ours, lru = compared(segments, *flags, "--policies", "hrs,lru", "--warmup", 0)["rows"]
    tallies = []
    sinks = Sinks(None, reports=offline.CallbackSink(tallies.append))
    cache = CacheSettings(capacity="1GB", parts=True)
    offline.run(Trace([segments], TraceSettings(parts=True)), sinks, ModelSettings(), cache)
    last = {tally.edge: tally for tally in tallies if isinstance(tally, EdgeTotals)}
    for edge, figures in ours["edges"].items():
        predicted = last[edge].bytes_hit / last[edge].bytes_requested
        assert figures["byte_hit_rate"] == pytest.approx(predicted, abs=0.03)
        assert 0.5 < figures["disk_in_use"] <= 1

    disks, hits = defaultdict(dict), 0
    with segments.open() as file:
        for row in csv.DictReader(file):
            disk, segment = disks[row["edge"]], (row["video"], row["part"])
            hits += bool(disk.pop(segment, None))
            disk[segment] = int(row["bytes"])
            while sum(disk.values()) > 1e9:
                del disk[next(iter(disk))]
    assert lru["hit_rate"] == hits / 20_000 < ours["hit_rate"]


def rewritten(segments, path, change):
    with segments.open() as file:
        rows = list(csv.DictReader(file))
    with path.open("w") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(change(rows))
    return path


def a_session_in_each_path(rows):
    return [row | {"video": f"{row['client']}/{row['video']}"} for row in rows]


def one_row_in_five(rows):
    return random.Random(0).sample(rows, len(rows) // 5)


@pytest.mark.parametrize(
    ("change", "words"), [(a_session_in_each_path, "--video-pattern"), (one_row_in_five, "sampled")]
)
def test_a_misleading_log_gets_its_cause_and_no_figures(segments, tmp_path, change, words):
    log, report = rewritten(segments, tmp_path / "log.csv", change), tmp_path / "report.html"
    flags = (log, "--parts", "--capacity", "1GB", "--policies", "hrs", "--origin-price", 1)
    verdict = compared(*flags)["verdict"]
    assert (verdict["result"], verdict["savings"]) == ("cannot tell", [])
    assert words in verdict["text"][1]
    assert invoke("compare", *flags, "--report", report).stdout.splitlines() == verdict["text"]
    assert "table" not in Page(report.read_text(encoding="utf-8")).tags
    if change is one_row_in_five:
        assert compared(*flags, "--complete-log")["verdict"]["savings"]


def test_an_hour_of_log_gives_no_money(segments, tmp_path):
    def first_hour(rows):
        return [row for row in rows if float(row["time"]) < float(rows[0]["time"]) + 3600]

    log = rewritten(segments, tmp_path / "log.csv", first_hour)
    flags = (log, "--parts", "--capacity", "1GB", "--policies", "hrs,lru", "--origin-price", 1)
    verdict = compared(*flags)["verdict"]
    assert verdict["result"] == "too short"
    assert verdict["savings"][0]["origin_money_per_month"] is None
    assert not re.search("month|saved|fewer|Gain", invoke("compare", *flags).stdout)


def test_parts_can_be_tuned(segments):
    result = invoke("tune", segments, "--partial", "--capacity", "1GB", "--max-trials", 2)
    assert "Validation byte hit rate" in result.stdout
    assert "partial = true" in result.stdout


def test_the_logs_own_hit_rate_stands_beside_the_simulated_ones(tmp_path):
    rows = [
        f"{1700000000 + 60 * n},/v{n % 7}.mp4,{'HIT' if n % 5 else 'MISS'}\n" for n in range(200)
    ]
    (tmp_path / "log.csv").write_text("time,url,cache_status\n" + "".join(rows))
    verdict = compared(tmp_path / "log.csv", "--policies", "lru", "--capacity", 3)["verdict"]
    assert verdict["observed"] == {"requests": 100, "hit_rate": 0.8, "byte_hit_rate": None}
    assert "a real hit rate of 80.0%" in verdict["text"][-1]
    assert "LRU has 0.0%" in verdict["text"][-1]


def test_a_capacity_in_bytes_without_sizes_names_the_default_size(tmp_path):
    invoke("generate", "--requests", 100, "-o", tmp_path / "plain.csv")
    flags = ("--capacity", "5,50MB", "--policies", "lru")
    assert "100MB" in invoke("compare", tmp_path / "plain.csv", *flags).stderr


def test_a_topic_gives_the_figures_of_its_file(trace, kafka):
    connection = ("--brokers", kafka.brokers)
    invoke("replay", trace, *connection, "--topic-prefix", kafka.topic_prefix)
    flags = ("--capacity", "4GB", "--policies", "lru")
    [from_topic] = compared("--topic", kafka.topic("requests"), *connection, *flags)["rows"]
    [from_file] = compared(trace, *flags)["rows"]
    assert from_topic["byte_hit_rate_by_period"] == from_file["byte_hit_rate_by_period"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("capacities", ["1", "1,2"])
def test_the_report_stands_alone_and_names_stay_text(tmp_path, capacities):
    trace, report = tmp_path / "<i>.csv", tmp_path / "report.html"
    with trace.open("w", newline="", encoding="utf-8") as file:
        rows = [(time, "a", MARKUP) for time in range(10, 100, 10)]
        csv.writer(file).writerows([("time", "video", "edge"), (1, "a", "warm-up only"), *rows])
    flags = ("--capacity", capacities, "--policies", "hrs,lru", "--by-edge", "--report", report)
    result = invoke("compare", trace, *flags, "--edge-capacity", f"{ESCAPES}=3")
    page = Page(report.read_text(encoding="utf-8"))
    for text in (result.stdout, page.text):
        assert MARKUP in text
        assert r"\x1b[2J\u202e" in text
    assert not page.tags & {"script", "i", "link"}
    assert len(page.links) == 4 + len(capacities.split(","))
    for link in page.links:
        assert b"LRU" in base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--policies", "lur"), "did you mean lru?"),
        (("--capacity", "20,lots"), "'lots' is neither"),
        (("--parts", "--capacity", "20"), "--parts needs --capacity in bytes"),
        (("--target-hit-rate", "100%"), "--target-hit-rate is '100%'"),
        (("--origin-price", "nan"), "--origin-price is nan"),
        (("--currency", "\x1b[2J"), "expected a label"),
        (("--warmup", "soon"), "--warmup is 'soon'"),
        (("--warmup", "7"), "give a shorter --warmup"),
        (("--report", "missing/report.html"), "there is no folder missing"),
    ],
)
def test_mistakes_are_named(trace, flags, message):
    result = invoke("compare", trace, *flags)
    assert result.exit_code == 1
    assert message in result.stderr


def test_the_report_never_overwrites_the_trace(trace):
    before = trace.read_bytes()
    for given in (trace, trace.parent):
        assert "part of the trace" in invoke("compare", given, "--report", trace).stderr
    assert trace.read_bytes() == before


def test_the_help_lists_the_catalogue():
    listed = invoke("compare", "--help").stdout.split("Quick policies:")[1].split("\n\n")[0]
    quick, others = (
        [n.strip(" .\n") for n in part.split(",")] for part in listed.split("The others:")
    )
    assert quick == [key for key, policy in POLICIES.items() if policy.quick]
    assert others == [key for key, policy in POLICIES.items() if not policy.quick]
