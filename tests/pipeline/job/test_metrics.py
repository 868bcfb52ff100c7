import re
import time
import urllib.request
from pathlib import Path

import pytest

from operators.records import Refit, Tally
from pipeline.errors import HrsError
from pipeline.job.metrics import illness, metric_names, serve_metrics
from pipeline.job.reports import ReportSink
from pipeline.job.status import Status
from pipeline.job.summary import as_text, summarise
from tests.support.kafka_server import free_port

EDGE = 'a "b"\n\x1b'


@pytest.fixture
def status():
    """A status as a restart finds it."""
    before, after = ReportSink(Status()).build_part("", "", None), Status(read=4)
    before.write_batch([Tally(EDGE, 100, 4, 0, 1, 2, 0, 2, 1), Refit(100, "edge A", 0.5)])
    before.write_batch([Refit(100, "edge A", 0.25, failure="not finite")])
    ReportSink(after).build_part("", "", before.snapshot())
    return after


def test_reports_reach_the_metrics_with_the_edge_escaped(status):
    port = free_port()
    with serve_metrics(str(port), status):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        lines = opener.open(f"http://127.0.0.1:{port}/metrics").read().decode().split("\n")
        with pytest.raises(HrsError, match="in use"), serve_metrics(str(port), status):
            pass
    assert 'hrs_hit_rate{edge="a \\"b\\"\\\\x0a\\\\x1b"} 0.25' in lines
    assert {"hrs_refit_seconds_sum 0.75", "hrs_refits_failed_total 1.0"} <= set(lines)


def test_the_summary_tells_of_a_failed_refit_and_spells_out_control_characters(status):
    headline, _, row = as_text(summarise(status)).splitlines()
    assert headline == "4 requests, 0 rejected, 0 late, 2 refits, 1 failed refits; hit rate 25.00%"
    assert row.startswith('a "b"\\n\\x1b')


def test_health_needs_a_reader_that_runs():
    assert illness(Status()) == "starting"
    assert illness(Status(polled=time.monotonic())) is None
    assert "not been read" in illness(Status(polled=time.monotonic() - 100))


def test_the_operations_page_names_every_metric():
    page = (Path(__file__).parents[3] / "docs/operations.md").read_text()
    ours = {name for name in metric_names() if name.startswith("hrs_")}
    assert set(re.findall(r"hrs_\w+", page)) == ours
