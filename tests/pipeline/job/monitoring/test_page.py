import time
from html.parser import HTMLParser

import pytest

from operators.records import Measured
from pipeline.job.monitoring.fleet import Price
from pipeline.job.monitoring.reports import ReportSink
from pipeline.job.monitoring.status import EdgeInput, JobStatus
from tests.support.monitoring import serving, tick, totals_of

MARKUP = "<img src=//x onerror='a()'>&amp;\"#?=%20 +{{ 7*7 }}"


class Page(HTMLParser):
    def __init__(self, answer):
        super().__init__()
        self.status, self.tags, self.links, self.texts = answer[0], set(), [], []
        self.feed(answer[1])

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("href", "src", "action")]

    def handle_data(self, data):
        self.texts += [data.strip()] if data.strip() else []

    @property
    def edges(self):
        return [link for link in self.links if link.startswith("?edge=")]


@pytest.fixture(scope="module")
def get():
    status = JobStatus(lag=1234)
    holdings = {"held_bytes": [5, 3 * 10**6], "held_parts": [1, 12], "worth": [1.0, 1.0]}
    status.top_videos[MARKUP] = tick("second", MARKUP + "\x1b", **holdings)
    status.polled = time.monotonic()
    disk = {"in_bytes": True, "used": 2 * 10**9, "capacity": 5 * 10**9, "bytes_requested": 1000}
    for n, edge in enumerate([*(f"e{n}" for n in range(499)), MARKUP]):
        status.totals[edge] = totals_of(edge, time.time() - 7300, requests=n, bytes_hit=n, **disk)
    with serving(status) as get:
        yield get


def test_names_stay_text_and_an_edge_is_one_link_away(get):
    home = Page(get("/"))
    edge = Page(get("/" + home.edges[0]))
    assert MARKUP in home.texts
    assert {MARKUP, "49.9%", "2 GB", "of 5 GB", "2 h", "1,234 records unread"} <= set(edge.texts)
    video = edge.texts.index(MARKUP + "\\x1b")
    _, *figures, reason, following = edge.texts[video + 1 : video + 7]
    assert (*figures, following) == ("2", "3 MB", "in 12 parts", "second")
    assert reason.startswith("own requests")
    echoes = [Page(get("/" + home.edges[0].replace("edge=", f"{k}=x"))) for k in ("find", "edge")]
    assert [page.status for page in echoes] == [200, 404]
    for page in (home, edge, *echoes):
        assert "img" not in page.tags
        assert not [link for link in page.links if "//" in link or link.startswith("/")]


def test_every_one_of_500_edges_is_reached_by_small_pages_or_by_its_name(get):
    answers = [get(f"/?order=edge&page={page}") for page in range(1, 11)]
    assert len({edge for answer in answers for edge in Page(answer).edges}) == 500
    assert max(len(text) for _, text in answers) < 50_000
    assert "?find=&order=edge&page=2" in Page(answers[0]).links
    assert Page(get("/?find=E49&order=rate")).edges[:2] == ["?edge=e49", "?edge=e490"]


@pytest.mark.parametrize(
    "path", ["?page=0", "?page=x&order=y", "?%ff=%ff", "?edge=e0", "refresh.js"]
)
def test_odd_queries_and_an_edge_without_videos_get_a_page(get, path):
    assert get(f"/{path}")[0] == 200


def test_the_page_leads_with_what_was_measured_and_warns_while_health_is_ok():
    status = JobStatus(polled=time.monotonic())
    status.edges = {MARKUP: EdgeInput(late=77, log_delay=4), "B": EdgeInput()}
    measured = Measured(10**12, 10**12, lru_missed=8 * 10**11, lru_missed_logged=8 * 10**11)
    counts = {"requests": 5000, "bytes_requested": 10**12, "bytes_hit": 28 * 10**10}
    edges = [totals_of(MARKUP, measured=measured, **counts), totals_of("B"), totals_of("retired")]
    ReportSink(status).build_part("", "", None).write_batch(edges)
    with serving(status, Price(0.01, "<b>")) as get:
        home, health = Page(get("/")), get("/health")
    saved = home.texts.index("Against plain nginx with min_uses 1")
    assert home.texts[saved + 1 : saved + 3] == [
        "25.0% more origin bytes",
        "-200 GB of 800 GB saved, or -2.00 <b>",
    ]
    row = home.texts.index("5,000")
    assert home.texts[row + 1 : row + 7] == ["-25.0%", "0.0%", "28.0%", "20.0%", "4 s", "77"]
    assert "▲ 1 warning" in home.texts and "proxy_cache_key" in " ".join(home.texts)
    assert "img" not in home.tags and "retired" not in home.texts
    assert health == (200, "ok\n")


def test_a_job_that_has_just_started_says_so_and_one_edge_is_shown_at_once():
    status = JobStatus()
    with serving(status) as get:
        assert "The job is not working: starting" in Page(get("/")).texts
        status.totals["A"] = totals_of("A", float("-inf"))
        assert "Top cached videos" in Page(get("/")).texts
