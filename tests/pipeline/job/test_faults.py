import subprocess

import pytest

from benchmarks.faults import HARM, compare, fault_run
from tests.support.jobs import HRS
from tests.support.kafka_server import KafkaUnavailableError


@pytest.mark.timeout(600)
def test_random_kills_and_a_broker_restart_change_no_decision(trace):
    try:
        result = fault_run(trace, kills=4, broker_restarts=1, seed=1, flags=("--capacity", "20"))
    except KafkaUnavailableError as error:
        pytest.skip(str(error))
    assert {kind: result[kind] for kind in HARM} == dict.fromkeys(HARM, 0)


@pytest.mark.timeout(600)
def test_random_kills_change_no_decision_on_stretches(tmp_path):
    flags = (
        "--capacity",
        "1GB",
        "--partial",
        "--parts",
        "--min-uses",
        "3",
        "--write-budget",
        "10%",
    )
    shape = "--parts", "--requests", "30000", "--videos", "300", "--edges", "2", "--days", "2"
    subprocess.run([*HRS, "generate", *shape, "-o", tmp_path / "parts.csv"], check=True)
    try:
        result = fault_run(tmp_path / "parts.csv", kills=3, broker_restarts=0, seed=1, flags=flags)
    except KafkaUnavailableError as error:
        pytest.skip(str(error))
    assert {kind: result[kind] for kind in HARM} == dict.fromkeys(HARM, 0)


def test_the_comparison_notices_each_kind_of_harm(undisturbed):
    _, second, *rest = undisturbed.values()
    contents = {"type": "contents", "edge": "A", "seq": 1, "parts": 1, "videos": []}
    result = compare([second, second | {"time": 0}, *rest, contents], undisturbed)
    assert [result[name] for name in ("lost", "different", "wrong contents")] == [1, 1, 1]
