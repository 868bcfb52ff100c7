"""What the sections share: timed runs of `hrs run` on Kafka, and of the bare consumer."""

import contextlib
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from pipeline.kafka.replay import Replay
from pipeline.kafka.settings import KafkaSettings
from tests.support.jobs import Job, flags_of
from tests.support.kafka_server import KafkaServer

PEERS = Path(__file__).with_name("peers.py")


@dataclass(frozen=True)
class Usage:
    cpu: float  # this and the next are summed over the job's processes
    memory: int
    busiest_cpu: float  # this and the next are the highest of any
    descriptors: int
    seconds: float


@contextlib.contextmanager
def broker(folder):
    """Start Apache Kafka. Yield a function that fills a new prefix, and returns its settings."""
    with KafkaServer(folder / "kafka", heap="1g") as server:

        def topic(name, partitions, batches, parts=False):
            kafka = KafkaSettings(brokers=server.address, topic_prefix=name)
            Replay(kafka, partitions, parts).send(batches)
            return kafka

        yield topic


def run_job(kafka, count, folder, *flags, **options):
    """Time `hrs run` from start to exit, with checkpoints and all outputs."""
    flags = [*flags_of(kafka), "--until-end", "--capacity", 200, *flags]
    began, peaks = time.perf_counter(), {}
    with Job(*flags, "--state", folder / str(time.time()), **options) as job:
        while job.process.poll() is None:
            with contextlib.suppress(psutil.Error):
                for process in [psutil.Process(job.process.pid), *job.members()]:
                    used = sum(process.cpu_times()[:2]), peak_memory(process), process.num_fds()
                    peaks[process.pid] = np.maximum(peaks.get(process.pid, 0), used)
            time.sleep(0.1)
        seconds, summary = time.perf_counter() - began, job.summary()
    assert (summary["read"], summary["late"], summary["waiting"]) == (count, 0, 0), summary
    cpu, memory, descriptors = np.transpose([*peaks.values()])
    return Usage(cpu.sum(), int(memory.sum()), cpu.max(), int(descriptors.max()), seconds)


def run_peer(name, kafka, count, python=sys.executable, **options):
    """Return the records per second of a function in peers.py, and its CPU seconds."""
    command = [python, PEERS, name, kafka.brokers, kafka.topic("requests"), str(count)]
    before = psutil.Process().cpu_times()
    records = float(subprocess.check_output(command, **options))
    return records, sum(psutil.Process().cpu_times()[2:4]) - sum(before[2:4])


def peak_memory(process):
    """Return the kernel's own high-water mark, which no sampling can miss."""
    with contextlib.suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024
    return process.memory_info().rss


def rate(per_second):
    return f"{per_second / 1000:,.0f}k/s"
