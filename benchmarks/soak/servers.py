"""The servers under test, and the faults that happen to them."""

import contextlib
import ctypes
import os
import re
import signal
import subprocess
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from benchmarks.soak.traffic import SLICE, VIDEO_PATHS, Origin, Request, Viewer
from tests.support.jobs import HRS
from tests.support.kafka_server import free_port, is_listening
from tests.support.nginx import nginx_command

LIBC = ctypes.CDLL(None)
LEVELS_FOLDERS = 16 + 16 * 256  # of nginx's levels=1:2

# nginx trims a cache only every 10 s, which here is a whole turnover, unless its cache manager is
# busy. A second cache that is always overfull wakes the manager every 50 ms.
PACER = """
proxy_cache_path {folder}/pacer keys_zone=pacer:8m max_size=1 manager_files=1 manager_sleep=50ms;
server {{
    listen 127.0.0.1:{port};
    location / {{
        proxy_cache pacer;
        proxy_cache_valid 1y;
        proxy_pass http://127.0.0.1:{port}/x/;
    }}
    location /x/ {{ return 200 x; }}
}}
"""
PACER_FILES_A_SECOND, PACER_RESERVE = 21, 300


@contextlib.contextmanager
def ext4(folder: Path, size: int, inodes: int) -> Iterator[Path]:
    """Mount a new file system. Its blocks are small, as the files are."""
    image, mount = folder / "disk.img", folder / "disk"
    with image.open("wb") as file:
        file.truncate(size)
    mount.mkdir()
    eager = "-Elazy_itable_init=0,lazy_journal_init=0"  # or that would count as the cache's writes
    subprocess.run(["mkfs.ext4", "-q", "-m0", "-b1024", eager, f"-N{inodes}", image], check=True)
    subprocess.run(["mount", "-o", "loop", image, mount], check=True)
    try:
        yield mount
    finally:
        subprocess.run(["umount", "--lazy", mount], check=True)


class Service:
    """A process that runs for the length of a `with` block, with its output in a log."""

    def __init__(self, command: list, log: Path) -> None:
        self._command, self.log = command, log

    def __enter__(self) -> "Service":
        with self.log.open("ab") as log:
            self.process = psutil.Popen(self._command, stdout=log, stderr=log)
        return self

    def __exit__(self, *_: object) -> None:
        family = [self.process, *self._children()]
        for member in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        psutil.wait_procs(family, timeout=5)

    def kill_and_restart(self) -> None:
        self.check()
        self.__exit__()
        self.__enter__()

    def check(self) -> None:
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.log.stem} ended:\n{self.log.read_text()[-3000:]}")

    def wait_until(self, condition: Callable[[], object]) -> None:
        while not condition():
            self.check()
            time.sleep(0.2)

    def memory(self) -> int:
        self.check()
        return sum(member.memory_info().rss for member in (self.process, *self._children()))

    def _children(self) -> list[psutil.Process]:
        return self.process.children(recursive=True) if self.process.poll() is None else []


class Server:
    """nginx as `hrs edge --print-config` sets it up, on a disk of its own.

    Without the agent, that is plain nginx.
    """

    def __init__(
        self,
        stack: contextlib.ExitStack,
        folder: Path,
        origin: Origin,
        max_size: int,
        min_uses: int,
    ) -> None:
        folder.mkdir()
        files = max_size // origin.mean_request
        self.disk = stack.enter_context(ext4(folder, 2 * max_size, LEVELS_FOLDERS + 4 * files))
        self.folder, self._port, pacer_port = folder, free_port(), free_port()
        self.viewer, self._pacer = Viewer(self._port), Viewer(pacer_port)
        self.command = [
            *(*HRS, "edge", "--store=proxy-cache", "--edge=A", f"--origin={origin.url}"),
            *(f"--video-paths={VIDEO_PATHS}", f"--slice-size={SLICE}"),
            *(f"--cache-dir={self.disk}/cache", f"--access-log={folder}/access.log"),
            *(f"--max-size={max_size}B", f"--min-free={max_size // 5}B"),
            *(f"--listen=127.0.0.1:{self._port}", f"--removal-port={free_port()}"),
            # The index is kept apart, as it does not shrink with the files.
            *(f"--min-uses={min_uses}", f"--agent-dir={folder}/agent"),
        ]
        config = subprocess.check_output([*self.command, "--print-config"], text=True)
        assert "$time_local" in config
        config = config.replace("$time_local", "$http_trace_time")
        config += PACER.format(folder=folder, port=pacer_port)
        self._nginx = Service(nginx_command(folder, config), folder / "nginx.log")
        stack.enter_context(self._nginx).wait_until(lambda: is_listening(self._port))
        self._paced_until = time.monotonic() - PACER_RESERVE / PACER_FILES_A_SECOND

    def feed_pacer(self) -> None:
        while self._paced_until < time.monotonic():
            self._paced_until += 1 / PACER_FILES_A_SECOND
            self._pacer.get(f"/{time.time_ns()}", {})

    def inodes(self) -> int:
        status = os.statvfs(self.disk)
        return status.f_files - status.f_ffree

    def write_back(self) -> None:
        """The kernel waits 30 s, in which a shrunk cache would drop files unwritten."""
        descriptor = os.open(self.disk, os.O_RDONLY)
        LIBC.syncfs(descriptor)
        os.close(descriptor)

    def written_bytes(self) -> int:
        """By the block device's count of sectors."""
        self.write_back()
        device = self.disk.stat().st_dev
        counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text()
        return int(counters.split()[6]) * 512

    def cached_bytes(self) -> int:
        return sum(status.st_blocks * 512 for _, status in self._cache_files())

    def access_logs(self) -> list[Path]:
        return sorted(self.folder.glob("access.log*"), key=lambda log: log.stat().st_mtime)

    def logged_errors(self) -> Counter[str]:
        """Count the lines of nginx's error log by kind, less their paths and numbers."""
        text = (self.folder / "error.log").read_text()
        lines = re.findall(r"\[(error|crit|alert|emerg)\] \S+ (?:\*\d+ )?([^,\n]*)", text)
        return Counter(re.sub(r'".*?"|\b[\da-f]{3,}\b', "…", ": ".join(line)) for line in lines)

    def reload(self) -> None:
        self._nginx.process.send_signal(signal.SIGHUP)

    def rotate_log(self) -> None:
        (self.folder / "access.log").rename(self.folder / f"access.log.{len(self.access_logs())}")
        self._nginx.process.send_signal(signal.SIGUSR1)

    def kill_worker(self) -> None:
        for child in self._nginx.process.children():
            if "worker" in " ".join(child.cmdline()):
                child.kill()

    def kill_and_restart(self) -> None:
        self._nginx.kill_and_restart()
        self._nginx.wait_until(lambda: is_listening(self._port))

    def purge(self, prefix: str) -> None:
        """Delete the files of the URLs that start so, behind nginx's back, as operators do."""
        for path, _ in self._cache_files():
            with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
                if file.read(1024).partition(b"\nKEY: ")[2].decode("latin-1").startswith(prefix):
                    path.unlink()

    def _cache_files(self) -> Iterator[tuple[Path, os.stat_result]]:
        for parent, _, names in os.walk(self.disk / "cache"):
            for name in names:
                with contextlib.suppress(FileNotFoundError):
                    yield (path := Path(parent, name)), path.stat()


class Edge:
    """Servers that share an origin and `max_size`. Each URL goes to one of them, by its hash."""

    def __init__(
        self,
        stack: contextlib.ExitStack,
        folder: Path,
        requests: list[Request],
        max_size: int,
        count: int,
        min_uses: int,
    ) -> None:
        self.name, self.origin = folder.name, stack.enter_context(Origin(requests))
        self.servers = [
            Server(stack, Path(f"{folder}-{number}"), self.origin, max_size // count, min_uses)
            for number in range(count)
        ]

    def watch(self, request: Request) -> None:
        for server in self.servers:
            server.feed_pacer()
        self.servers[zlib.crc32(request.path.encode()) % len(self.servers)].viewer.watch(request)

    def total(self, measure: Callable[[Server], int]) -> int:
        return sum(map(measure, self.servers))
