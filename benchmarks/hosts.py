"""One job on two hosts with a state folder each, through kills, partitions and a rescale.

python -m benchmarks.hosts   (as root: the hosts are network namespaces)
"""

import contextlib
import json
import os
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import click

from benchmarks.faults import HARM, PARTITIONS, compare
from benchmarks.network import partition, two_hosts
from operators.records import Requests
from pipeline.common.signals import CRASHED
from pipeline.kafka.replay import Replay
from pipeline.kafka.settings import KafkaSettings
from pipeline.synthetic.csv_writer import write_csv
from pipeline.synthetic.requests import generate
from pipeline.synthetic.settings import GenerateSettings
from tests.support.jobs import HRS, Job, bytes_in, changes_of, flags_of, read_lines, read_topic, run
from tests.support.kafka_server import KafkaServer

SHAPE = GenerateSettings(requests=400_000, videos=50_000, edges=40, days=4)
SHARES = 6  # of the trace: one before each of four faults, one after, and one after the rescale
FLAGS = ("--capacity", 200)
PATIENCE = 90


def hosts_run(folder: Path) -> dict[str, Any]:
    folder.mkdir(exist_ok=True)
    requests, states = Requests.concat(list(generate(SHAPE))), [folder / "0", folder / "1"]
    write_csv([requests], folder / "trace.csv")
    run(folder / "trace.csv", "-o", folder / "undisturbed.jsonl", *FLAGS)
    size = -(-len(requests) // SHARES)
    shares = (requests[start : start + size] for start in range(0, len(requests), size))
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(KafkaServer(folder / "kafka"))
        kafka = KafkaSettings(brokers=server.address, broker_timeout=60)
        replay, hosts = (
            Replay(kafka, PARTITIONS),
            two_hosts(stack, int(server.address.split(":")[1])),
        )
        flags = [*FLAGS, *flags_of(kafka), "--broker-timeout", 60, "--checkpoint-interval", 1]
        addresses = ",".join(f"{host.address}:2101" for host in hosts)

        def start() -> list[Job]:
            shared = [*flags, "--addresses", addresses, "--log-level", "debug"]
            return [
                stack.enter_context(
                    Job(*shared, "--process-id", n, "--state", states[n], command=command)
                )
                for n, command in enumerate([*host.inside, *HRS, "run"] for host in hosts)
            ]

        def work(jobs: list[Job]) -> None:
            """Get past two checkpoints, and leave the job with a new share half read."""
            enough = jobs[0].log.count("checkpoint complete") + 2
            jobs[0].until(lambda: jobs[0].log.count("checkpoint complete") >= enough)
            replay.send([next(shares)])

        for victim in (1, 0):
            work(jobs := start())
            jobs[victim].kill()
            assert jobs[1 - victim].process.wait(PATIENCE) == CRASHED, jobs[1 - victim].log
        work(jobs := start())
        with partition(hosts):
            time.sleep(5)
        work(jobs)  # the same processes
        with partition(hosts):
            began = time.monotonic()
            assert [job.process.wait(PATIENCE) for job in jobs] == [CRASHED] * 2, jobs[0].log
            noticed = time.monotonic() - began
        work(jobs := start())
        jobs[0].stop()
        assert jobs[1].process.wait(PATIENCE) == 0, jobs[1].log
        kept = [bytes_in(state) for state in states]

        replay.send(shares)
        shutil.copytree(states[1] / "arrays", states[0] / "arrays", dirs_exist_ok=True)
        summary, messages = run(*flags, "--state", states[0], "--until-end"), read_topic(kafka)
    return {
        "second host's share of the bytes read": hosts[1].received / sum(h.received for h in hosts),
        "second host's share of the state": kept[1] / sum(kept),
        "seconds to give up in a partition": round(noticed),
        "uncounted": len(requests) - summary["requests"],
        **compare(messages, changes_of(read_lines(folder / "undisturbed.jsonl"))),
    }


def rows(folder: Path):
    """For the table of `python -m benchmarks.speed`."""
    name = "two hosts through two kills, two partitions and a rescale"
    if os.geteuid():
        yield name, "not run: network namespaces need root", ""
        return
    result = hosts_run(folder)
    read, kept, *_ = result.values()
    harm = f"{sum(abs(result[kind]) for kind in HARM)} of {result['changes']:,} changes harmed"
    yield name, harm, f"the second read {read:.0%} and stored {kept:.0%}"


@click.command(help=__doc__)
def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        result = hosts_run(Path(folder))
    click.echo(json.dumps(result, indent=2))
    if any(result[kind] for kind in HARM):
        raise click.ClickException("the faults changed the decisions")


if __name__ == "__main__":
    main()
