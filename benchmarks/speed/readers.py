"""The job's readers on Apache Kafka: two processes, many partitions, and a crowded second."""

import numpy as np
from msgspec.structs import replace

from benchmarks.speed.common import broker, rate, run_job
from operators.records import Requests
from pipeline.synthetic.requests import generate
from tests.support.jobs import HRS

CROWD, CROWD_BATCH = 1_000_000, 50_000
DESCRIPTORS = 1024
TURNS = 2  # of one process and two, as the machine's speed drifts


def processes(shape, folder):
    count = shape.requests // 2
    with broker(folder) as topic:
        kafka = topic("shared", 8, generate(replace(shape, requests=count, edges=40)))
        for _ in range(TURNS):
            one, two = (run_job(kafka, count, folder, "--processes", n) for n in (1, 2))
            yield (
                "8 partitions, 40 edges: the busier of two processes, against one",
                f"{two.busiest_cpu:.1f} s of CPU against {one.cpu:.1f} s ({rate(count / one.cpu)})",
                f"{two.busiest_cpu / one.cpu:.2f} of the CPU, "
                f"{two.seconds / one.seconds:.2f} of the time",
            )


def limits(shape, folder):
    with broker(folder) as topic:
        yield many_partitions(topic, replace(shape, requests=shape.requests // 16), folder)
        yield crowded_second(topic, shape, folder)


def many_partitions(topic, shape, folder):
    limited = ["bash", "-c", f'ulimit -n {DESCRIPTORS} && exec "$@"', "bash", *HRS, "run"]
    few, many = (topic(f"of{count}", count, generate(shape)) for count in (1, 160))
    one, job = (run_job(kafka, shape.requests, folder, command=limited) for kafka in (few, many))
    return (
        f"160 partitions, `ulimit -n {DESCRIPTORS}`",
        f"{job.descriptors} descriptors, {job.memory >> 20} MiB",
        f"{job.cpu / one.cpu:.2f}× the CPU of 1",
    )


def crowded_second(topic, shape, folder):
    made = Requests.concat(list(generate(replace(shape, requests=CROWD))))
    made.time[:] = made.time[0] // 1 + np.arange(1, CROWD + 1) / (CROWD + 1)
    batches = (made[first : first + CROWD_BATCH] for first in range(0, CROWD, CROWD_BATCH))
    job = run_job(topic("crowd", 1, batches), CROWD, folder)
    return "1M requests dated in one second", f"{job.memory >> 20} MiB at peak", ""
