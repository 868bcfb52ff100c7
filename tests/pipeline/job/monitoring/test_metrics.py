import copy
import re
import time
from dataclasses import replace
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from operators.records import Measured, Refit
from pipeline.errors import HrsError
from pipeline.job.monitoring.fleet import Price
from pipeline.job.monitoring.metrics import health_error, metric_names, serve_metrics
from pipeline.job.monitoring.reports import ReportSink
from pipeline.job.monitoring.status import EdgeInput, JobStatus
from pipeline.job.monitoring.summary import as_text, summarise
from tests.support.kafka_server import free_port
from tests.support.monitoring import serving, totals_of
from tests.support.streams import START

EDGE = 'a "b"\n\x1b'


@pytest.fixture
def status():
    """A status as a restart finds it."""
    before, after = ReportSink(JobStatus()).build_part("", "", None), JobStatus(read=4)
    before.write_batch([totals_of(EDGE, requests=4, hits=1), Refit(100, "edge A", 0.5)])
    before.write_batch([Refit(100, "edge A", 0.25, failure="not finite")])
    ReportSink(after).build_part("", "", before.snapshot())
    return after


def scraped(status, price=None):
    with serving(status, price) as get:
        text = get("/metrics")[1]
    assert text.replace("\n", "").isprintable()
    samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
    return {(s.name, *s.labels.values()): s.value for s in samples}


def test_reports_reach_the_metrics_and_edges_stay_apart(status):
    label = 'a "b"\\x0a\\x1b'
    status.totals[label] = totals_of(label, requests=2, hits=1)
    found = scraped(status)
    rates = {key[1]: value for key, value in found.items() if key[0] == "hrs_hit_rate"}
    assert (rates.pop(label), *rates.values()) == (0.25, 0.5)
    assert (found["hrs_refit_seconds_sum",], found["hrs_refits_failed_total",]) == (0.75, 1)


def test_a_port_in_use_is_an_error():
    port = str(free_port())
    with (
        serve_metrics(port, JobStatus()),
        pytest.raises(HrsError, match=r"--metrics-address.*in use"),
        serve_metrics(port, JobStatus()),
    ):
        pass


@pytest.fixture
def of_parts():
    disk = {"in_bytes": True, "capacity": 5 * 10**9, "used": 10**9, "bytes_written": 15 * 10**8}
    edges = [
        totals_of(
            "A", requests=60, hits=30, bytes_requested=8 * 10**9, bytes_hit=6 * 10**9, **disk
        ),
        totals_of("B", requests=20, negatives=1, bytes_requested=2 * 10**9, **disk),
    ]
    counts = {"read": 100, "rejected": 2, "folded": 4, "skipped": {"an error": 3, "no video": 5}}
    return JobStatus(totals={t.edge: t for t in edges}, transaction_wait=7, **counts)


def test_the_summary_accounts_for_every_record_and_byte(of_parts):
    summary = summarise(of_parts)
    assert (summary["waiting"], summary["skipped"], summary["folded"]) == (5, 8, 4)
    assert (summary["byte_hit_rate"], summary["edges"]["A"]["byte_hit_rate"]) == (0.6, 0.75)
    *_, no_saving, bytes_line, _, edge_a, _, _ = as_text(summary).splitlines()
    assert summary["logged_byte_hit_rate"] is None and "no cache status" in no_saving
    assert "60.00% (modelled): 4 GB of 10 GB from the origin, and 3 GB admitted" in bytes_line
    assert re.split("  +", edge_a)[:8] == [
        *("A", "60", "75.00%", "50.00%", "0", "2 GB", "1.5 GB", "1 GB")
    ]


def test_savings_are_measured_where_the_log_has_a_cache_status(of_parts):
    def measure(edge, **gigabytes):
        measured = Measured(**{name: n * 10**9 for name, n in gigabytes.items()})
        of_parts.totals[edge] = replace(of_parts.totals[edge], measured=measured)

    measure("A", requested=8, logged=8, hit=5, expired=1, lru_missed=4, lru_missed_logged=4)
    measure("B", requested=2, lru_missed=2)
    of_parts.edges = {"A": EdgeInput(3, 1.5, 120), "B": EdgeInput()}
    summary, found = summarise(of_parts, Price(0.5, "EUR")), scraped(of_parts, Price(0.5, "EUR"))
    rates = [
        (row["logged_byte_hit_rate"], row["lru_byte_hit_rate"])
        for row in (summary, *summary["edges"].values())
    ]
    assert rates == [(5 / 8, pytest.approx(0.3)), (5 / 8, 3 / 8), (None, 0)]
    saving = "40.0% fewer origin bytes than plain nginx with min_uses 1: 2 GB of 5 GB saved"
    assert f"{saving}, or 1.00 EUR" in as_text(summary)
    expected = {"saved_origin_bytes": 2e9, "saved_money": 1, "logged_origin_bytes_total": 3e9}
    expected |= {"lru_origin_bytes_total": 5e9, "suspended": 0, "late_requests_total": 3}
    expected |= {"log_delay_seconds": 1.5, "clock_offset_seconds": 120}
    assert {name: found[f"hrs_{name}", "A"] for name in expected} == expected
    assert ("hrs_saved_origin_bytes", "B") not in found


def test_a_shortfall_reaches_the_metrics_and_measured_totals_survive_a_restart():
    measured = Measured(100, 100, lru_missed=80, suspended_until=START + 1)
    totals = totals_of("A", requests=5000, bytes_requested=100, bytes_hit=25, measured=measured)
    status, after = JobStatus(), JobStatus()
    reports = ReportSink(status).build_part("", "", None)
    reports.write_batch([totals])
    found = scraped(status)
    assert (found["hrs_below_prediction", "cache_key", "A"], found["hrs_suspended", "A"]) == (
        0.25,
        1,
    )
    ReportSink(after).build_part("", "", copy.deepcopy(reports.snapshot()))
    assert after.totals == {"A": totals}


def test_metrics_give_bytes_only_where_they_are_counted(of_parts):
    of_parts.totals["C"] = totals_of("C", requests=1, used=3, capacity=9)
    found = scraped(of_parts)
    gigabytes = {"origin_bytes_total": 2, "hit_bytes_total": 6, "requested_bytes_total": 8}
    gigabytes |= {"written_bytes_total": 1.5, "used_bytes": 1, "capacity_bytes": 5}
    assert {name: found[f"hrs_{name}", "A"] / 1e9 for name in gigabytes} == gigabytes
    assert not [key for key in found if key[-1] == "C" and "byte" in key[0]]
    assert (found["hrs_used_videos", "C"], found["hrs_capacity_videos", "C"]) == (3, 9)
    assert found["hrs_records_skipped_total", "no video"] == 5
    assert (found["hrs_records_folded_total",], found["hrs_transaction_wait_seconds",]) == (4, 7)


def test_the_summary_keeps_its_released_keys(status):
    summary = summarise(status)
    released = "read requests negatives rejected waiting late expired refits failed_refits hit_rate"
    assert {*released.split(), "seconds", "edges"} <= summary.keys()
    assert summary["edges"][EDGE].keys() >= {"requests", "hit_rate", "writes", "prefetches"}


def test_the_summary_tells_of_a_failed_refit_and_spells_out_control_characters(status):
    headline, _, row, _ = as_text(summarise(status)).splitlines()
    assert headline.startswith("4 requests, 0 rejected, 0 late, 2 refits, 1 failed refits; hit")
    assert row.startswith('a "b"\\n\\x1b')


def test_health_needs_a_reader_that_runs():
    assert health_error(JobStatus()) == "starting"
    assert health_error(JobStatus(polled=time.monotonic())) is None
    assert "not been read" in health_error(JobStatus(polled=time.monotonic() - 100))


def test_the_monitoring_page_names_every_metric():
    page = (Path(__file__).parents[4] / "docs/monitoring.md").read_text()
    ours = {name for name in metric_names() if name.startswith("hrs_")}
    assert set(re.findall(r"hrs_(?!edge_)\w+", page)) == ours
