"""The job's memory over a long backlog in which new video ids never stop coming.

python -m benchmarks.memory
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from operators.records import Requests
from pipeline.kafka.replay import Replay
from pipeline.kafka.settings import KafkaSettings
from tests.support.jobs import Job, bytes_in, flags_of
from tests.support.kafka_server import KafkaServer

PARTITIONS, PERIODS = 8, 10
START, DAY = 1_600_000_000, 86_400
EDGES = np.array(list("ABCDE"), object)


def endless_catalogue(days: int, requests: int, videos: int) -> Iterator[Requests]:
    """Generate, for each day, `requests` for ids that are a day or so old, `videos` of them new."""
    chance = np.random.default_rng(1)
    for day in range(days):
        moments = day + np.sort(chance.random(requests))
        ids = ((moments - chance.exponential(1, requests)) * videos).astype(int)
        times = np.round(START + moments * DAY, 3)
        yield Requests.of(times, ids.astype(str).tolist(), chance.choice(EDGES, requests))


def measure(
    kafka: KafkaSettings, days: int, requests: int, videos: int, flags: tuple[str, ...]
) -> Iterator[tuple[float, float]]:
    """Yield the highest resident memory and the state's size, in MiB, for each period."""
    Replay(kafka, PARTITIONS).send(endless_catalogue(PERIODS * days, requests, videos))
    with (
        tempfile.TemporaryDirectory() as state,
        Job(*flags_of(kafka), "--capacity", 200, "--state", state, *flags) as job,
    ):
        job.until_healthy()
        for period in range(1, PERIODS + 1):
            peak = job.metric("process_resident_memory_bytes")
            while job.metric("hrs_records_read_total") < period * days * requests:
                assert job.process.poll() is None, job.log
                peak = max(peak, job.metric("process_resident_memory_bytes"))
                time.sleep(0.2)
            yield peak / 2**20, bytes_in(Path(state)) / 2**20
        job.stop()


@click.command(help=__doc__, context_settings={"ignore_unknown_options": True})
@click.option("--days", default=30, show_default=True, help="A usual run; this does ten.")
@click.option("--requests", default=10_000, show_default=True, help="Requests per day.")
@click.option("--videos", default=1000, show_default=True, help="New ids per day.")
@click.argument("flags", nargs=-1, metavar="[FLAGS OF hrs run]")
def main(days: int, requests: int, videos: int, flags: tuple[str, ...]) -> None:
    with tempfile.TemporaryDirectory() as folder, KafkaServer(Path(folder)) as server:
        rows = measure(KafkaSettings(brokers=server.address), days, requests, videos, flags)
        click.echo("| day | ids so far | memory, MiB | state, MiB |\n|---|---|---|---|")
        for period, (memory, state) in enumerate(rows, 1):
            day = period * days
            click.echo(f"| {day} | {day * videos:,} | {memory:.0f} | {state:.0f} |")


if __name__ == "__main__":
    main()
