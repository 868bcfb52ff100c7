"""`hrs run` and `hrs replay` on Apache Kafka, against a bare consumer and other peers."""

import subprocess
import sys
import time

import numpy as np
from msgspec.structs import replace

from benchmarks.speed.common import broker, rate, run_job, run_peer
from pipeline.evaluation.settings import PlaybackSettings
from pipeline.synthetic.csv_writer import write_csv
from pipeline.synthetic.playback import generate_parts
from pipeline.synthetic.requests import generate
from tests.support.jobs import HRS, flags_of

PEER_RECORDS = 3_000_000  # enough for a steady rate
TURNS = 3  # as the machine's speed drifts


def videos(shape, folder):
    with broker(folder) as topic:
        kafka = topic("videos", 1, generate(shape))
        yield from against_bare_consumer(kafka, shape.requests, folder, [[]] * TURNS)


def segments(shape, folder):
    shape = replace(shape, requests=shape.requests // 2)
    with broker(folder) as topic:
        kafka = topic("segments", 1, generate_parts(shape, PlaybackSettings()), parts=True)
        runs = [["--parts"], ["--partial"]] * TURNS
        yield from against_bare_consumer(kafka, shape.requests, folder, runs, "--capacity", "100GB")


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


def against_bare_consumer(kafka, count, folder, runs, *common_flags):
    """The machine's speed drifts, so the consumer is timed before and after each run."""
    after = run_peer("bare_consumer", kafka, count)
    for flags in runs:
        before, job = after, run_job(kafka, count, folder, *flags, *common_flags)
        after = run_peer("bare_consumer", kafka, count)
        limit, limit_cpu = np.mean([before, after], axis=0)
        records = count / job.seconds
        yield (
            f"`{' '.join(['hrs run', *flags])}`",
            f"{rate(records)}, {job.memory >> 20} MiB; a bare consumer {rate(limit)}",
            f"{records / limit:.2f} of it; by CPU time {limit_cpu / job.cpu:.2f}",
        )


def install_quix(folder):
    """Quix Streams pins an older confluent-kafka, so it gets an environment of its own."""
    python = folder / "quix" / "bin" / "python"
    subprocess.run([sys.executable, "-m", "venv", folder / "quix"], check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", "quixstreams>=3,<4"], check=True)
    return python
