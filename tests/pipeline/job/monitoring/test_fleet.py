import json
from dataclasses import replace

import numpy as np
import pytest

from operators.edges.output.savings import BILLED_INTERVALS, OriginTraffic
from operators.records import FoldedCount, Measured
from pipeline.job.monitoring.bandwidth import OriginBandwidth
from pipeline.job.monitoring.reports import ReportSink
from pipeline.job.monitoring.status import JobStatus
from pipeline.job.monitoring.summary import as_text, summarise
from tests.support.jobs import run
from tests.support.kafka_server import free_port
from tests.support.monitoring import measured_edge, serving
from tests.support.nginx import NGINX, open_folder, request, running_nginx
from tests.support.origin import OriginServer
from tests.support.plain_nginx import popular
from tests.support.streams import START


def status_of(*reports):
    status = JobStatus()
    ReportSink(status).build_part("", "", None).write_batch(list(reports))
    return status


def everywhere(status):
    """Return the summary as JSON, and as the texts of the summary, the page and the metrics."""
    summary = json.loads(json.dumps(summarise(status), allow_nan=False))
    with serving(status) as get:
        for edge in status.totals:
            assert get(f"/?edge={edge}")[0] == 200
        return summary, as_text(summary), get("/")[1], get("/metrics")[1]


@pytest.mark.skipif(not NGINX, reason="nginx is not installed")
def test_two_tiers_of_real_nginx_add_up_to_the_origins_own_log(tmp_path):
    """Two fleets get the same requests. One stores the popular videos early, as an agent would."""
    parts = popular(900, 300)
    files = {f"/v{n // 10}/{n % 10}.ts": bytes(1000 + n) for n in range(300)}
    ports = {(fleet, cache): free_port() for fleet in ("plain", "driven") for cache in "ABS"}
    with OriginServer(files) as plain, OriginServer(files) as driven, open_folder() as folder:
        config = """log_format rows '$http_x_time,$video,$server_name,$part,$body_bytes_sent,'
                                    '$upstream_cache_status';"""
        for (fleet, cache), port in ports.items():
            origin = (plain if fleet == "plain" else driven).url
            upstream = origin if cache == "S" else f"http://127.0.0.1:{ports[fleet, 'S']}"
            config += f"""
                proxy_cache_path {folder}/{port} keys_zone={port}:1m;
                server {{
                    listen 127.0.0.1:{port}; server_name {cache};
                    access_log {folder}/{fleet}.csv rows;
                    proxy_cache {port}; proxy_cache_valid 1h; proxy_cache_min_uses 2;
                    location ~ ^/(?<video>v[0-4])/(?<part>.*) {{
                        proxy_pass {upstream}; proxy_cache_min_uses {1 + (fleet == "plain")};
                    }}
                    location ~ ^/(?<video>.*)/(?<part>.*) {{ proxy_pass {upstream}; }}
                }}"""
        served = 0
        with running_nginx(folder, config, ports["plain", "A"]):
            for i, n in enumerate(parts):
                for fleet in ("plain", "driven"):
                    port, path = ports[fleet, "AB"[i % 2]], f"/v{n // 10}/{n % 10}.ts"
                    with request(port, path, X_Time=str(int(START) + 2 * i)) as response:
                        served += len(response.read()) / 2
        log = tmp_path / "log.csv"
        rows = (folder / "driven.csv").read_text()
        log.write_text(f"time,video,edge,part,bytes,cache_status\n{rows}")

    flags = "--parts", "--capacity", "1GB", "--min-uses", 2, "--shield", "s=a,b"
    summary = run("--input", log, "--output", tmp_path / "decisions", *flags)
    sent, plain_sent = (sum(len(files[path]) for path in o.asked) for o in (driven, plain))
    assert summary["bytes_requested"] == summary["logged_bytes"] == served
    assert (summary["logged_origin_bytes"], summary["lru_origin_bytes"]) == (sent, plain_sent)
    assert summary["saved_origin_bytes"] == plain_sent - sent > 0
    edges, shields = summary["tiers"].values()
    assert edges["logged_origin_bytes"] == shields["bytes_requested"] > sent
    assert summary["baseline"] == "plain nginx with min_uses 2 on both tiers"
    by_interval = np.zeros(99)
    for time, _, cache, _, size, status in (row.split(",") for row in rows.splitlines()):
        by_interval[int(time) // 300 - int(START) // 300] += int(size) * (cache + status == "sMISS")
    assert summary["logged_origin_p95_bits_per_second"] == by_interval[1:].max() * 8 / 300


def two_tiers():
    edges = [replace(measured_edge(name, 100, 40, 70), shield="S") for name in "AB"]
    shield = measured_edge("S", 120, 90, 50, unclaimed=20, tiers_saved=10)
    return [*edges, replace(shield, is_shield=True)]


def test_each_tier_is_shown_and_only_the_shield_has_the_saving():
    summary, text, page, metrics = everywhere(
        status_of(*two_tiers(), measured_edge("C", 50, 20, 40))
    )
    assert [row["saved_origin_bytes"] for row in summary["edges"].values()] == [
        None,
        None,
        1e10,
        1e10,
    ]
    assert (summary["logged_bytes"], summary["logged_origin_bytes"]) == (250e9, 60e9)
    assert (summary["lru_origin_bytes"], summary["saved_share"]) == (80e9, 0.25)
    assert "25.0% fewer origin bytes" in page and "the origin sent 60 GB of 250 GB" in page
    assert "all shields" in text and "via S" in text and "via S" in page
    assert "hrs_job_logged_origin_bytes_total 6e+10" in metrics


@pytest.mark.parametrize(
    ("caches", "words"),
    [
        (two_tiers()[:2], "which has sent no request"),
        (two_tiers()[1:], "logged 120 GB, but its edges missed 60 GB"),
        ([measured_edge("A", 100, 40, 70, logged_min_uses=2)], "proxy_cache_min_uses 2"),
    ],
)
def test_logs_that_contradict_the_settings_get_a_warning_and_no_saving(caches, words):
    summary, text, page, metrics = everywhere(status_of(*caches))
    assert summary["saved_origin_bytes"] is None and "hrs_saved_origin_bytes{" not in metrics
    assert words in summary["warnings"][0] and words in text and words in page
    assert "No saving is claimed" in page


@pytest.mark.parametrize(("error", "warns"), [(2, False), (20, True), (-10, True)])
def test_the_error_on_control_edges_stands_beside_the_saving(error, warns):
    counts = {"control_origin": 60, "control_error": error, "unclaimed": error}
    control = measured_edge("C", 100, 40, 60 + error, is_control=True, **counts)
    control.measured = control.measured._replace(suspended_until=2 * START)
    summary, text, page, metrics = everywhere(status_of(measured_edge("A", 100, 40, 75), control))
    assert (summary["saved_share"], summary["edges"]["C"]["saved_share"]) == (0.2, None)
    assert summary["control_error_share"] == error / (60 + error)
    assert all(f"{error / (60 + error):+.1%}" in words for words in (text, page))
    assert len(summary["warnings"]) == ("as large as the saving" in page) == warns
    assert 'hrs_suspended{edge="C"} 0.0' in metrics


def test_duplicates_and_refused_pins_are_counted_and_named(caplog):
    edge = replace(measured_edge("A", 100, 40, 70), refused_pins=2)
    counts = FoldedCount(0, 0, {"A": 5}), FoldedCount(1, 0, {"A": 30}), FoldedCount(0, 0, {"A": 20})
    summary, text, page, metrics = everywhere(status_of(edge, *counts))
    assert summary["duplicates"] == summary["edges"]["A"]["duplicates"] == 50
    for words in ("sent 50 duplicate records", "refuses 2 pins"):
        assert words in text and words in page
    assert 'hrs_duplicates_total{edge="A"} 50' in metrics and 'pins{edge="A"} 2' in metrics
    assert caplog.text.count("twice") == 1


def test_the_baselines_counter_never_falls():
    status = status_of(measured_edge("A", 100, 40, 70))
    with serving(status) as get:
        get("/metrics")
        status.totals["A"].measured = Measured(10**11, lru_missed=69 * 10**9)
        assert 'hrs_lru_origin_bytes_total{edge="A"} 7e+10' in get("/metrics")[1]


def test_the_95th_percentile_is_that_of_the_last_30_days_in_any_order_and_after_restarts():
    random, bandwidth = np.random.default_rng(0), OriginBandwidth()
    sent = np.zeros((2, BILLED_INTERVALS + 2000), np.int64)
    for reached in range(0, sent.shape[1] - 299, 50):
        first = max(reached - int(random.integers(200)), 0)
        added = random.integers(10**9, size=(2, 300))
        sent[:, first : first + 300] += added
        bandwidth.add(OriginTraffic(5_000_000 + first, *added))
        bandwidth = OriginBandwidth(**bandwidth.snapshot())
    rates = np.array([np.trim_zeros(row, "b") for row in sent.cumsum(axis=0)]) * 8 / 300
    expected = np.percentile(rates[:, 1 - BILLED_INTERVALS : -1], 95, axis=1, method="higher")
    assert bandwidth.p95()[1:] == pytest.approx(expected, rel=1e-3)
