"""What checkpoints cost at millions of pairs of video and edge, beside runs without them."""

import os
import re
import subprocess
import time
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import csv

from tests.support.jobs import HRS, bytes_in

USUAL, LARGE = 3 / 15.84, 20 / 15.84  # pairs per request: 3 and 20 million at the paper's size
REQUESTS_PER_PAIR, PAIRS_PER_VIDEO = 3.4 / 3, 1.25
START, SECONDS, EDGES, CAPACITY = 1_704_067_200, 14 * 86_400, 5, 20_000
BATCH = 1_000_000
PARTS, SEGMENTS = 10 / 15.84, 100  # per request at the paper's size, and per video
PART_ROWS = pa.schema(
    {"time": "f8", "video": "i8", "part": pa.string(), "bytes": "i8", "client": "i8", "edge": "i8"}
)


@dataclass(frozen=True)
class Run:
    cpu: float
    wall: float
    peak: int
    saving_cpu: float  # of `cpu`, in writing key groups
    flushes: list[float]  # the seconds of each early one
    checkpoints: list[float]  # the seconds of each
    pauses: list[float]  # in reading, which also waits for the batch before the checkpoint


def usual(shape, folder):
    yield from at_size(round(USUAL * shape.requests), folder)


def large(shape, folder):
    yield from at_size(round(LARGE * shape.requests), folder)
    run = run_job(folder / "trace.csv", "--state", folder / "hasty", "--checkpoint-interval", 0.05)
    share = f"{sum(run.checkpoints) / run.wall:.0%} of the time"
    yield "the same, `--checkpoint-interval 0.05`", f"{len(run.checkpoints)} checkpoints", share


def parts(shape, folder):
    """One edge under --partial, whose disk has room for every part."""
    count, trace, state = round(PARTS * shape.requests), folder / "parts.csv", folder / "state"
    write_parts(trace, count)
    run = run_job(trace, "--partial", "--capacity", f"{2 * count}MB", "--state", state)
    name = f"{count / 1e6:.1f}M parts"
    yield longest_pauses(name, run)
    yield f"{name}: CPU in saving", f"{run.saving_cpu:.1f} s", f"of {run.cpu:.1f} s"
    yield f"{name}: peak memory", f"{run.peak >> 20:,} MiB", f"{bytes_in(state) >> 20:,} on disk"


def at_size(pairs, folder):
    trace, later, state = folder / "trace.csv", folder / "later.csv", folder / "state"
    write_trace(trace, pairs)
    later.write_text(f"time,video,edge\n{START + SECONDS + 1},0,0\n")
    plain, kept = run_job(trace), run_job(trace, "--state", state)
    size, restart = bytes_in(state), run_job(later, "--state", state)
    name = f"{pairs / 1e6:.1f}M pairs"
    yield f"{name}: CPU with `--state`", f"{kept.cpu:.1f} s", f"{kept.cpu / plain.cpu:.2f}× without"
    within = f"{kept.cpu / (kept.cpu - kept.saving_cpu):.2f}× the rest, in the same run"
    yield f"{name}: CPU in saving", f"{kept.saving_cpu:.1f} s", within
    memory = f"{kept.peak / 2**20:,.0f} MiB, {kept.peak / pairs:.0f} bytes per pair"
    yield f"{name}: peak memory", memory, f"{kept.peak / plain.peak:.2f}× without"
    yield longest_pauses(name, kept)
    yield f"{name}: on disk", f"{size / 2**20:,.0f} MiB, {size / pairs:.0f} bytes per pair", ""
    restarted = f"{restart.wall:.1f} s, {restart.peak / 2**20:,.0f} MiB"
    yield f"{name}: a restart, one request and a stop", restarted, ""


def longest_pauses(name, run):
    longest = f"{max(run.checkpoints):.2f} s; reading paused {max(run.pauses):.2f} s"
    flushes = f"the longest of {len(run.flushes)} flushes {max(run.flushes, default=0):.2f} s"
    return f"{name}: the longest of {len(run.checkpoints)} checkpoints", longest, flushes


def write_trace(path, pairs):
    """Most requests are for a new pair. The others pick any earlier one, the hardest case here."""
    chance, requests = np.random.default_rng(1), round(pairs * REQUESTS_PER_PAIR)
    schema = pa.schema({"time": pa.float64(), "video": pa.int64(), "edge": pa.int64()})
    with csv.CSVWriter(path, schema) as writer:
        for first in range(0, requests, BATCH):
            rows = np.arange(first, min(first + BATCH, requests))
            pair = rows * pairs // requests
            repeat = pair == (rows - 1) * pairs // requests
            pair[repeat] = chance.integers(0, pair[repeat] + 1)
            times = np.round(START + rows * (SECONDS / requests), 3)
            videos = (pair / PAIRS_PER_VIDEO).astype(np.int64)
            writer.write(pa.table([times, videos, (pair + videos) % EDGES], schema=schema))


def write_parts(path, parts, edges=1):
    """Viewings of whole videos. One in five is of any earlier video, and the rest of new ones."""
    chance, viewings = np.random.default_rng(1), parts // SEGMENTS * 5 // 4
    videos = np.arange(viewings) * 4 // 5
    videos[1::5] = chance.integers(0, videos[1::5] + 1)
    names = pa.array([f"hd/{number}.ts" for number in range(SEGMENTS)])
    with csv.CSVWriter(path, PART_ROWS) as writer:
        for first in range(0, viewings * SEGMENTS, BATCH):
            rows = np.arange(first, min(first + BATCH, viewings * SEGMENTS))
            viewing, segment = np.divmod(rows, SEGMENTS)
            times = np.round(START + viewing * (SECONDS / viewings) + 4 * segment, 3)
            columns = [
                times,
                videos[viewing],
                names.take(segment),
                np.full(len(rows), 10**6),
                viewing,
                videos[viewing] % edges,
            ]
            writer.write(pa.table(columns, schema=PART_ROWS))


def run_job(trace, *flags):
    flags = [trace, "-o", os.devnull, "--capacity", CAPACITY, "--log-level", "debug", *flags]
    began = time.perf_counter()
    with subprocess.Popen(
        [*HRS, "run", *map(str, flags)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        log = job.stderr.read()
        _, status, usage = os.wait4(job.pid, 0)
    assert status == 0, log
    return Run(
        usage.ru_utime + usage.ru_stime,
        time.perf_counter() - began,
        usage.ru_maxrss * 1024,
        sum(map(float, re.findall(r"with ([\d.]+) s of CPU", log))),
        [float(s) for s in re.findall(r"flushed early in ([\d.]+) s", log)],
        [float(s) for s in re.findall(r"checkpoint complete in ([\d.]+) s", log)],
        [float(s) for s in re.findall(r"reading paused for ([\d.]+) s", log)],
    )
