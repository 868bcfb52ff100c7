import base64
import csv
import importlib.util
import json
from collections import Counter, defaultdict
from html.parser import HTMLParser

import pytest
from click.testing import CliRunner

from pipeline.cli.main import hrs
from pipeline.evaluation.registry import POLICIES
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
    shape = ("--requests", 6000, "--videos", 400, "--edges", 2, "--days", 4, "--sizes")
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
        ("--capacity", "3GB", "--edge-capacity", "B=9GB", "--model", "paper"),
    ],
)
def test_hrs_rows_are_the_jobs_own_decisions_counted_plainly(trace, tmp_path, flags):
    decisions = tmp_path / "decisions.jsonl"
    jobs.run("--input", trace, "--output", decisions, *flags)
    result = compared(trace, "--policies", "hrs", "--warmup", "36h", "--delay", 30, *flags)
    [row] = result["rows"]
    counts = counted_plainly(trace, decisions, result["scored_from"], delay=30)
    total = sum(counts.values(), Counter())
    assert result["warmup_days"] == 1.5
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
    listed = invoke("compare", "--help").stdout.split("Quick policies:")[1].split("Options:")[0]
    quick, others = (
        [n.strip(" .\n") for n in part.split(",")] for part in listed.split("The others:")
    )
    assert quick == [key for key, policy in POLICIES.items() if policy.quick]
    assert others == [key for key, policy in POLICIES.items() if not policy.quick]
