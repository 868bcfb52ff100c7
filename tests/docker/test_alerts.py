"""The alert rules and the dashboard's queries, as Prometheus's own promtool runs them."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from pipeline.edge.agent.metrics import AgentStatus
from pipeline.job.monitoring.metrics import metric_names

DOCKER = Path(__file__).parents[2] / "docker"
GROUPS = yaml.safe_load((DOCKER / "alerts.yaml").read_text())["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]

# Each series has a sample a minute: `5+60x40` starts at 5, and grows by 60 forty times.
HEALTHY = {
    'up{job="hrs"}': "1x40",
    'up{job="hrs-edge"}': "1x40",
    "hrs_watermark_seconds": "0+60x40",
    "hrs_records_read_total": "0+6000x40",
    "hrs_records_rejected_total": "0+6x40",
    "hrs_records_expired_total": "7x40",
    "hrs_refits_failed_total": "2x40",
    'hrs_suspended{edge="A"}': "0x40",
    'hrs_requests_total{edge="A"}': "0+6000x40",
    'hrs_requests_total{edge="quiet"}': "0+1x10 10x29",
    'hrs_late_requests_total{edge="A"}': "0+60x40",
    'hrs_log_delay_seconds{edge="A"}': "2x38 60 60",
    'hrs_clock_offset_seconds{edge="A"}': "0x40",
    'hrs_duplicates_total{edge="A"}': "9x40",
    'hrs_refused_pins{edge="A"}': "0x40",
    "hrs_job_saved_share": "0.1x40",
    "hrs_job_control_error_share": "0.01x40",
    "hrs_edge_removing": "1x40",
    "hrs_edge_suspended": "0x40",
    "hrs_edge_backlog_seconds": "3x40",
    "hrs_edge_disk_errors_total": "1x40",
    "hrs_edge_removals_total": "0+600x40",
    "hrs_edge_removal_failures_total": "0x39 1",
    "hrs_edge_lost_items_total": "0+6x40",
}
FAULTS = [
    (None, {}),
    (None, {"hrs_edge_removing": "0x40", "hrs_edge_suspended": "1x40"}),
    ("HrsDown", {'up{job="hrs"}': "1x30 0x9"}),
    ("HrsDown", {'up{job="hrs-edge"}': "1x30 0x9"}),
    ("HrsDecisionsLag", {"hrs_watermark_seconds": "0+60x20 1200x19"}),
    ("HrsRecordsExpired", {"hrs_records_expired_total": "7x35 8x4"}),
    ("HrsRecordsRejected", {"hrs_records_rejected_total": "0+600x40"}),
    ("HrsRefitsFail", {"hrs_refits_failed_total": "2x35 3x4"}),
    ("HrsEdgeSuspended", {'hrs_suspended{edge="A"}': "0x39 1"}),
    ("HrsEdgeBelowPrediction", {'hrs_below_prediction{edge="A",cause="agent"}': "0.05x40"}),
    (
        "HrsEdgeSilent",
        {
            'hrs_requests_total{edge="A"}': "0+6000x20 120000x19",
            'hrs_late_requests_total{edge="A"}': "0x40",
        },
    ),
    ("HrsEdgeLogLate", {'hrs_log_delay_seconds{edge="A"}': "60x40"}),
    ("HrsEdgeLogLate", {'hrs_late_requests_total{edge="A"}': "0+3000x40"}),
    ("HrsEdgeWrongMinUses", {'hrs_logged_min_uses{edge="A"}': "2x40"}),
    ("HrsEdgeDuplicates", {'hrs_duplicates_total{edge="A"}': "0+6000x40"}),
    ("HrsEdgeRefusesPins", {'hrs_refused_pins{edge="A"}': "0x39 1"}),
    ("HrsSavingUnproven", {"hrs_job_control_error_share": "-0.2x40"}),
    ("HrsEdgeClockAhead", {'hrs_clock_offset_seconds{edge="A"}': "120x40"}),
    ("HrsAgentNotRemoving", {"hrs_edge_removing": "1x20 0x19"}),
    ("HrsAgentBacklog", {"hrs_edge_backlog_seconds": "0+5x40"}),
    ("HrsAgentErrors", {"hrs_edge_disk_errors_total": "1x35 2x4"}),
    ("HrsAgentErrors", {"hrs_edge_removal_failures_total": "0+60x40"}),
    ("HrsAgentLosesFiles", {"hrs_edge_lost_items_total": "0+300x40"}),
]

needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is missing")


def promtool(*arguments):
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def evaluate(folder, cases):
    """Each case has its series, and the samples that each query must give after 40 minutes."""
    tests = [
        {
            "interval": "1m",
            "input_series": [{"series": name, "values": v} for name, v in series.items()],
            "promql_expr_test": [
                {"expr": query, "eval_time": "40m", "exp_samples": samples}
                for query, samples in queries.items()
            ],
        }
        for series, queries in cases
    ]
    suite = {"rule_files": [str(DOCKER / "alerts.yaml")], "tests": tests}
    (folder / "suite.yaml").write_text(yaml.safe_dump(suite))
    promtool("test", "rules", folder / "suite.yaml")


def test_the_rules_name_only_metrics_that_are_served():
    agent = {sample.name for metric in AgentStatus().collect() for sample in metric.samples}
    named = {name for rule in RULES for name in re.findall(r"hrs_\w+", rule["expr"])}
    assert named <= metric_names() | agent


@needs_promtool
def test_each_fault_fires_its_own_alert_and_no_other(tmp_path):
    assert {alert for alert, _ in FAULTS} == {None, *(rule["alert"] for rule in RULES)}
    promtool("check", "config", DOCKER / "prometheus.yaml")
    firing = 'count by (alertname) (ALERTS{alertstate="firing"})'
    cases = [
        (
            HEALTHY | fault,
            {firing: [{"labels": f'{{alertname="{alert}"}}', "value": 1}] * bool(alert)},
        )
        for alert, fault in FAULTS
    ]
    evaluate(tmp_path, cases)


@needs_promtool
def test_the_dashboard_draws_the_three_byte_hit_rates(tmp_path):
    def query(line):
        return line["expr"].replace("$edge", "A").replace("$__rate_interval", "5m")

    panels = json.loads((DOCKER / "grafana/dashboard.json").read_text())["panels"]
    [panel] = [panel for panel in panels if panel["title"] == "Byte hit rate, all edges"]
    per_second = {"requested": 8, "logged": 8, "logged_origin": 5, "origin": 4, "lru_origin": 6}
    series = {f"hrs_job_{n}_bytes_total": f"0+{60 * b}x40" for n, b in per_second.items()}
    rates = {"real": 3 / 8, "predicted (modelled)": 4 / 8, "plain nginx (modelled)": 2 / 8}
    drawn = {
        query(line): [{"labels": "{}", "value": rates[line["legendFormat"]]}]
        for line in panel["targets"]
    }
    assert len(drawn) == 3
    all_parse = {query(line): [] for panel in panels for line in panel["targets"]}
    evaluate(tmp_path, [(series, drawn), ({}, all_parse)])
