import sys

from bytewax.recovery import init_db_dir

from pipeline.kafka.replay import Replay
from pipeline.synthetic.csv_writer import write_csv
from tests.support.jobs import PATIENCE, Job, changes_of, read_lines, read_topic
from tests.support.kafka_server import free_port

LAUNCHER = [sys.executable, "-m", "bytewax.run", "pipeline.job.dataflow"]


def test_bytewax_starts_the_flow_from_variables_and_recovers_it(requests, undisturbed, tmp_path):
    trace, output = tmp_path / "trace.csv", tmp_path / "out.jsonl"
    init_db_dir(tmp_path, 2)
    variables = {"HRS_INPUT": str(trace), "HRS_OUTPUT": str(output), "HRS_CAPACITY": "20"}
    for half in (requests[:15_000], requests[15_000:]):
        write_csv([half], trace)
        with Job("-r", tmp_path, "-s", 1, "-b", 0, command=LAUNCHER, env=variables) as job:
            assert job.process.wait(PATIENCE) == 0, job.log
    assert changes_of(read_lines(output)) == undisturbed


def test_the_launcher_s_processes_are_one_job(kafka, requests, undisturbed):
    Replay(kafka, 2).send([requests])
    variables = {"HRS_BROKERS": kafka.brokers, "HRS_TOPIC_PREFIX": kafka.topic_prefix}
    variables |= {"HRS_CAPACITY": "20", "HRS_UNTIL_END": "true"}
    command = [*LAUNCHER, "-a", f"127.0.0.1:{free_port()};127.0.0.1:{free_port()}", "-i"]
    with (
        Job(0, command=command, env=variables) as first,
        Job(1, command=command, env=variables) as second,
    ):
        for job in (first, second):
            assert job.process.wait(PATIENCE) == 0, job.log
    assert changes_of(read_topic(kafka)) == undisturbed
