"""What `hrs edge --store proxy-cache` costs beside an nginx that holds a million keys.

python -m benchmarks.edge_keys

The cache files are generated, one disk block each, and real nginx serves and removes them.
"""

import contextlib
import os
import re
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import click
import psutil

from pipeline.edge.backends.nginx import config
from pipeline.edge.backends.nginx.entries import HEADER, KEY_AT, VERSION
from pipeline.edge.backends.nginx.variants import md5
from pipeline.kafka.settings import KafkaSettings
from tests.support.decisions import contents, publish
from tests.support.driven import Driven
from tests.support.edge import eventually, running
from tests.support.jobs import HRS, flags_of, read_topic
from tests.support.kafka_server import KafkaServer, free_port
from tests.support.nginx import open_folder, running_nginx

RESPONSE = b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n"
BURST = 50_000  # lines of the log
EVICTED = 500  # videos


def path_of(video: int, segment: int) -> str:
    return f"/vod/2024/video-{video:08}/1080p/segment-{segment:05}.ts"


def fill(cache: Path, videos: int, segments: int) -> None:
    for number in range(4096):
        (cache / f"{number % 16:x}/{number // 16:02x}").mkdir(parents=True)
    now = int(time.time())
    for video in range(videos):
        for segment in range(segments):
            key = f"{path_of(video, segment)} bytes=0-1048575".encode()
            name, headers_at = md5(key).hex(), KEY_AT + len(key) + 1
            times = (now + 86_400, 0, 0, -1, now)
            places = (headers_at, headers_at + len(RESPONSE))
            head = HEADER.pack(VERSION, *times, zlib.crc32(key), 0, *places, 0, b"", 0, b"", b"")
            file = os.open(f"{cache}/{name[-1]}/{name[-3:-1]}/{name}", os.O_WRONLY | os.O_CREAT)
            os.write(file, b"%s\nKEY: %s\n%sx" % (head, key, RESPONSE))
            os.close(file)
    if os.geteuid() == 0:
        for folder in (cache, *cache.glob("*"), *cache.glob("*/*")):
            folder.chmod(0o777)  # nginx's workers are another user


def forget_contents(cache: Path) -> None:
    """Have the kernel drop these files from its page cache."""
    os.sync()
    for parent, _, names in os.walk(cache):
        for name in names:
            file = os.open(f"{parent}/{name}", os.O_RDONLY)
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(file)


@contextlib.contextmanager
def started(edge: Driven, label: str, keys: int, *flags: str) -> Iterator[psutil.Process]:
    command = [*HRS, "edge", *edge.flags(), *flags_of(edge.kafka), *flags]
    began = time.monotonic()
    with running(command, edge.folder / "agent.log") as agent:
        process, together = psutil.Process(agent.pid), 0
        while edge.health() != "ok":
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children()]
                together = max(together, sum(one.memory_info().rss for one in family))
            assert agent.poll() is None, (edge.folder / "agent.log").read_text()
            time.sleep(0.2)
        seconds = time.monotonic() - began
        assert edge.metric("held_items") == keys
        cpu = sum(process.cpu_times()[:4])
        yield process
        peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{agent.pid}/status").read_text())[1]
    mebibytes = max(int(peak) >> 10, together >> 20)
    click.echo(f"{label}: ready in {seconds:.1f} s ({cpu:.1f} s of CPU), {mebibytes} MiB at most")


def send_requests(edge: Driven) -> None:
    """Add a burst to the log, and wait until it is in Kafka."""
    line = (log := edge.folder / "access.log").read_text()
    with log.open("a") as file:
        file.writelines(line.replace(path_of(0, 0), path_of(n // 20, n % 20)) for n in range(BURST))
    eventually(lambda: (edge.folder / "cache-agent/sent-log.json").exists(), 300)
    eventually(lambda: len(read_topic(edge.kafka, "requests")) > BURST, 300)


def evict(edge: Driven, agent: psutil.Process, videos: list[str], keys: int) -> None:
    master = psutil.Process(int((edge.folder / "nginx.pid").read_text()))
    workers = [child for child in master.children() if "worker" in " ".join(child.cmdline())]

    def clocks() -> tuple[float, float, float]:
        nginx = sum(sum(worker.cpu_times()[:2]) for worker in workers)
        return time.monotonic(), sum(agent.cpu_times()[:2]), nginx

    before = clocks()
    edge.decide(evict=videos)
    while edge.metric("removals_total") < keys:
        time.sleep(0.25)  # each look costs the agent some CPU
    seconds, own, nginx = (end - start for start, end in zip(before, clocks(), strict=True))
    click.echo(
        f"an evict of {keys:,} keys: {seconds:.1f} s. CPU per removal: the agent "
        f"{own / keys * 1e6:.0f} µs, nginx {nginx / keys * 1e6:.0f} µs, ratio {own / nginx:.2f}"
    )


@click.command(context_settings={"show_default": True})
@click.option("--keys", default=1_000_000)
@click.option("--segments", default=20, help="Keys per video.")
@click.option("--cold", is_flag=True, help="Make the first start read the files from the disk.")
@click.option("--brokers", help="Use this Kafka, and start none.")
def main(keys: int, segments: int, cold: bool, brokers: str | None) -> None:
    videos = [f"video-{number:08}" for number in range(keys // segments)]
    keys = len(videos) * segments
    with open_folder() as folder, contextlib.ExitStack() as stack:
        brokers = brokers or stack.enter_context(KafkaServer(folder / "kafka")).address
        kafka = KafkaSettings(brokers=brokers, topic_prefix=f"keys-{time.time_ns()}")
        nowhere = f"http://127.0.0.1:{free_port()}"
        edge = Driven(folder, kafka, origin=nowhere, downloads=2, max_silence=3600)
        edge.settings["cache_zone"] = (
            f"hrs:{1 + keys // 2000}m"  # no --max-size: evicts act at once
        )
        fill(folder / "cache", len(videos), segments)
        if cold:
            forget_contents(folder / "cache")
        server = config.whole_server(edge.site(max_size="1TB"))
        stack.enter_context(running_nginx(folder, server, edge.port))
        assert edge.get(path_of(0, 0)) == (200, b"x"), "nginx takes the files for its own"
        now = time.time()
        publish(kafka, *(part | {"time": now} for part in contents(1, videos)))
        edge.seq = 1
        with started(edge, "first start, sending the log", keys, "--send-log", "--parts"):
            send_requests(edge)
        with started(edge, "restart", keys) as agent:
            evict(edge, agent, videos[:EVICTED], min(EVICTED * segments, keys))
        assert edge.get(path_of(0, 0))[0] == 502, "it is gone, and there is no origin"


if __name__ == "__main__":
    main()
