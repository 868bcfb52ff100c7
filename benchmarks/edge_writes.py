"""What `--write-budget` saves: the sectors that the whole loop writes, beside plain nginx.

sudo python -m benchmarks.edge_writes

Each cache has a loop device of its own, which also holds its agent's index. All get the same
generated requests in real time, and one job decides for the driven ones.
"""

import contextlib
import http.client
import itertools
import os
import random
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import click

from pipeline.edge.backends.nginx.site import USUAL_WRITEBACK_SECONDS, writeback_seconds
from pipeline.kafka.settings import KafkaSettings
from tests.support.driven import Driven
from tests.support.edge import eventually, running
from tests.support.jobs import HRS, Job, flags_of
from tests.support.kafka_server import KafkaServer, free_port
from tests.support.nginx import open_folder, running_nginx

FILE_BYTES, VIDEOS, ZIPF, REQUESTS_A_SECOND = 500_000, 5000, 0.9, 20
MAX_SIZE, DISK_BYTES = "500MB", 2 << 30
ORIGIN = "server {{ listen 127.0.0.1:{}; root {}; location / {{ try_files /body =404; }} }}"
PLAIN = "plain nginx, ext4"
DISKS = {
    PLAIN: ("ext4", "loop"),
    "driven, ext4": ("ext4", "loop"),
    "driven, ext4 with noauto_da_alloc": ("ext4", "loop,noauto_da_alloc"),
    "driven, XFS": ("xfs", "loop"),
}


@contextlib.contextmanager
def mounted(folder: Path, kind: str, options: str) -> Iterator[Path]:
    image, disk = folder / "disk.img", folder / "disk"
    disk.mkdir(parents=True)
    with image.open("wb") as file:
        file.truncate(DISK_BYTES)
    eager = ["-E", "lazy_itable_init=0,lazy_journal_init=0"] if kind == "ext4" else []
    subprocess.run([f"mkfs.{kind}", "-q", *eager, image], check=True)
    if subprocess.run(["mount", "-o", options, image, disk], check=False).returncode:
        raise click.ClickException("cannot mount a loop device: this benchmark needs root")
    try:
        yield disk
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def bytes_written(disk: Path) -> int:
    subprocess.run(["sync", "--file-system", disk], check=True)
    device = disk.stat().st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text()
    return int(counters.split()[6]) * 512


def write_back(disk: Path, done: set[tuple[str, float]]) -> None:
    """Stand in for the kernel's usual writeback, on a machine that is set to wait for longer."""
    for parent, _, names in os.walk(disk):
        for path in (f"{parent}/{name}" for name in names):
            with contextlib.suppress(FileNotFoundError), Path(path).open("rb") as file:
                stored = os.fstat(file.fileno()).st_mtime
                if time.time() - stored > USUAL_WRITEBACK_SECONDS and (path, stored) not in done:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                    done.add((path, stored))


def warm_up(edges: dict[str, Driven]) -> None:
    """Send misses until each agent has a prompt decision, as it removes nothing before."""
    driven = [edge for name, edge in edges.items() if name != PLAIN]
    for number in itertools.count():
        if all(edge.metric("decision_age_seconds") < 10 for edge in driven):
            return
        for edge in edges.values():
            edge.get(f"/files/first-{number}.mp4")
        time.sleep(0.5)


def misses(edge: Driven) -> int:
    return (edge.folder / "access.log").read_text().count(" MISS ") * FILE_BYTES


def play(edges: dict[str, Driven], seconds: float) -> None:
    """Send the requests, and then only hits until the last misses are removed or written."""
    draw, weights = random.Random(0), [rank**-ZIPF for rank in range(1, VIDEOS + 1)]
    videos = draw.choices(range(VIDEOS), weights, k=int(seconds * REQUESTS_A_SECOND))
    clients = [http.client.HTTPConnection("127.0.0.1", edge.port) for edge in edges.values()]
    began, written_back, done = time.monotonic(), 0.0, set()
    for number in itertools.count():
        if (elapsed := time.monotonic() - began) > seconds + USUAL_WRITEBACK_SECONDS:
            return
        time.sleep(max(number / REQUESTS_A_SECOND - elapsed, 0))
        video = videos[number] if elapsed < seconds and number < len(videos) else 0
        for client in clients:
            client.request("GET", f"/files/{video}.mp4", headers={"User-Agent": f"viewer {number}"})
        assert all(len(client.getresponse().read()) == FILE_BYTES for client in clients)
        if writeback_seconds() > USUAL_WRITEBACK_SECONDS and elapsed > written_back + 5:
            written_back = elapsed
            for edge in edges.values():
                write_back(edge.folder / "disk", done)


@click.command(context_settings={"show_default": True})
@click.option("--seconds", default=180.0)
@click.option("--write-budget", default="30%")
@click.option("--hold-seconds", type=float, help="Less, on a machine where something runs sync.")
@click.option("--brokers", help="Use this Kafka, and start none.")
def main(
    seconds: float, write_budget: str, hold_seconds: float | None, brokers: str | None
) -> None:
    with open_folder() as folder, contextlib.ExitStack() as stack:
        brokers = brokers or stack.enter_context(KafkaServer(folder / "kafka")).address
        kafka = KafkaSettings(brokers=brokers, topic_prefix=f"writes-{time.time_ns()}")
        (folder / "body").write_bytes(os.urandom(FILE_BYTES))
        stack.enter_context(running_nginx(folder, ORIGIN.format(port := free_port(), folder), port))
        shared = ["--parts", "--write-budget", write_budget, *flags_of(kafka)]
        job = Job(*shared, "--no-checkpoint", "--capacity", MAX_SIZE)
        stack.enter_context(job).until_healthy()
        edges = {}
        for name, (kind, options) in DISKS.items():
            if not shutil.which(f"mkfs.{kind}"):
                click.echo(f"{name}: left out, as there is no mkfs.{kind}")
                continue
            home = folder / str(len(edges))
            disk = stack.enter_context(mounted(home, kind, options))
            edge = edges[name] = Driven(home, kafka, origin=f"http://127.0.0.1:{port}")
            edge.settings |= {"edge": home.name, "cache_dir": f"{disk}/cache", "max_size": MAX_SIZE}
            # The agent shortens its hold to the kernel's writeback time, but cannot see ours.
            is_slow = writeback_seconds() > USUAL_WRITEBACK_SECONDS
            usual_hold = USUAL_WRITEBACK_SECONDS / 3 if is_slow else 60
            edge.settings["hold_seconds"] = hold_seconds or usual_hold
            stack.enter_context(edge.nginx())
            if name != PLAIN:
                command = [*HRS, "edge", *edge.flags(), *shared, "--send-log"]
                stack.enter_context(running(command, home / "agent.log"))
                eventually(lambda edge=edge: edge.health() not in (None, "starting"), 300)
        empty = {n: shutil.disk_usage(edge.folder / "disk").used for n, edge in edges.items()}
        warm_up(edges)
        missed_before = {name: misses(edge) for name, edge in edges.items()}
        before = {name: bytes_written(edge.folder / "disk") for name, edge in edges.items()}
        play(edges, seconds)
        written = {n: bytes_written(edge.folder / "disk") - before[n] for n, edge in edges.items()}
        for name, edge in edges.items():
            missed = misses(edge) - missed_before[name]
            kept = shutil.disk_usage(edge.folder / "disk").used - empty[name]
            click.echo(
                f"{name}: {missed / 1e6:.0f} MB from the origin, {kept / 1e6:.0f} MB kept, "
                f"{written[name] / 1e6:.0f} MB written, which is {written[name] / missed:.0%} of "
                f"its misses and {written[name] / written[PLAIN]:.0%} of plain nginx's writes"
            )


if __name__ == "__main__":
    main()
