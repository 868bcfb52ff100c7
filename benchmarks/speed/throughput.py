"""`hrs run` and `hrs replay` on Apache Kafka, against a bare consumer and other peers."""

import subprocess
import sys
import time

from msgspec.structs import replace

from benchmarks.speed.common import broker, rate, run_job, run_peer
from pipeline.common.units import counted
from pipeline.kafka.admin import Admin
from pipeline.synthetic.csv_writer import write_csv
from pipeline.synthetic.playback import generate_parts
from pipeline.synthetic.requests import generate
from pipeline.synthetic.settings import PlaybackSettings
from tests.support.jobs import HRS, flags_of

PEER_RECORDS = 3_000_000  # enough for a steady rate
PARTITIONS = (1, 8)
TURNS = 3  # as the machine's speed drifts


def videos(shape, folder):
    with broker(folder) as topic:
        for partitions in PARTITIONS:
            kafka = topic(f"videos{partitions}", partitions, generate(shape))
            yield from against_bare_consumer(kafka, shape.requests, folder, [[]] * TURNS)


def segments(shape, folder):
    shape = replace(shape, requests=shape.requests // 2)
    runs = [[mode, "--capacity", "100GB"] for mode in ("--parts", "--partial")] * TURNS
    with broker(folder) as topic:
        for partitions in PARTITIONS:
            requests = generate_parts(shape, PlaybackSettings())
            kafka = topic(f"segments{partitions}", partitions, requests, parts=True)
            yield from against_bare_consumer(kafka, shape.requests, folder, runs)


def peers(shape, folder):
    trace, count = folder / "trace.csv", shape.requests
    write_csv(generate(shape), trace)
    few = min(PEER_RECORDS, count)
    with broker(folder) as topic:
        bare, kafka = topic("bare", 1, []), topic("replayed", 1, [])
        for _ in range(2):  # the first warms the broker's JVM
            with trace.open() as rows:
                producer, _ = run_peer("bare_producer", bare, few, stdin=rows)
        began = time.perf_counter()
        subprocess.run([*HRS, "replay", trace, *flags_of(kafka)], check=True, capture_output=True)
        replay = count / (time.perf_counter() - began)
        yield "`hrs replay`", rate(replay), f"{replay / producer:.2f} of a bare producer loop"

        runs = [["--no-intensities"], ["--model", "paper"]]
        yield from against_bare_consumer(kafka, count, folder, runs)
        limit, _ = run_peer("bare_consumer", kafka, count)
        bytewax, _ = run_peer("plain_bytewax", kafka, few)
        quix, _ = run_peer("quix_streams", kafka, few // 3, install_quix(folder), cwd=folder)
        for name, records in ("plain Bytewax", bytewax), ("Quix Streams", quix):
            yield f"{name}, Φ and N only", rate(records), f"{records / limit:.2f} of the consumer"


def against_bare_consumer(kafka, count, folder, runs):
    """Compare CPU times. The machine drifts, so the consumer runs before and after each job."""
    partitions = Admin(kafka).partitions(kafka.topic("requests"))
    _, after = run_peer("bare_consumer", kafka, count)
    for flags in runs:
        before, job = after, run_job(kafka, count, folder, *flags)
        _, after = run_peer("bare_consumer", kafka, count)
        bare = (before + after) / 2
        yield (
            f"`{' '.join(['hrs run', *flags])}`, {counted(partitions, 'partition')}",
            f"{rate(count / job.cpu)} of CPU, {job.memory >> 20} MiB; "
            f"a bare consumer {rate(count / bare)}",
            f"{bare / job.cpu:.2f} of it",
        )


def install_quix(folder):
    """Quix Streams pins an older confluent-kafka, so it gets an environment of its own."""
    python = folder / "quix" / "bin" / "python"
    subprocess.run([sys.executable, "-m", "venv", folder / "quix"], check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", "quixstreams>=3,<4"], check=True)
    return python
