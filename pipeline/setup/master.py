"""The nginx that runs a configuration: how it was built and started, testing and reloading."""

import contextlib
import functools
import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pipeline.errors import HrsError

TITLE = "nginx: master process "
PROGRAMS = ("nginx", "openresty")
SYSTEM_PATH = "/usr/sbin:/usr/local/sbin:/usr/local/nginx/sbin"
RELOAD_SECONDS = 10  # nginx tries for 2.5 s to bind a port, and then keeps its old configuration


@dataclass(frozen=True)
class Nginx:
    program: str
    flags: dict[str, str] = field(default_factory=dict)  # -c, -p, -e and -g, by letter
    pid: int | None = None  # of the master process, if it runs
    folder: Path = Path()  # that it was started in
    uid: int = field(default_factory=os.geteuid)  # of who started it, or would
    gid: int = field(default_factory=os.getegid)

    @property
    def prefix(self) -> Path:
        """The folder that relative paths start from."""
        return self.folder / self.flags.get("p", self.built_with("prefix", "/usr/local/nginx"))

    @property
    def conf(self) -> Path:
        return self.prefix / self.flags.get("c", self.built_with("conf-path", "conf/nginx.conf"))

    def built_with(self, option: str, default: str) -> str:
        found = re.search(rf"--{option}=(\S+)", self._build)
        return found[1].strip("'") if found else default

    def test(self) -> str | None:
        """Run `nginx -t`, and return its complaint if it fails."""
        flags = (word for letter, value in self.flags.items() for word in (f"-{letter}", value))
        status, said = self._run("-t", "-q", *flags)
        return said if status else None

    def reload(self, seconds_to_test: float) -> bool:
        """Return True once new workers run, which shows that the configuration was taken."""
        assert self.pid
        before, deadline = self._workers(), time.monotonic() + RELOAD_SECONDS + 2 * seconds_to_test
        try:
            os.kill(self.pid, signal.SIGHUP)
        except OSError as error:
            raise HrsError(f"cannot reload nginx (process {self.pid}): {error.strerror}") from None
        while time.monotonic() < deadline:
            now = self._workers()
            if now and not now & before:  # the old ones have stopped taking connections
                return True
            time.sleep(0.05)
        return False

    def _workers(self) -> set[int]:
        """Those that are shutting down have another title."""
        titled = (process for process in _processes() if process.title == "nginx: worker process")
        return {process.pid for process in titled if process.parent == self.pid}

    @functools.cached_property
    def _build(self) -> str:
        return self._run("-V")[1]

    def _run(self, *arguments: str) -> tuple[int, str]:
        """Root runs another user's nginx as that user."""
        steps_down = os.geteuid() == 0 and self.uid != 0
        try:
            done = subprocess.run(
                [self.program, *arguments],
                cwd=self.folder,
                capture_output=True,
                user=self.uid if steps_down else None,
                group=self.gid if steps_down else None,
                extra_groups=[] if steps_down else None,
                check=False,
            )
        except OSError as error:
            raise HrsError(f"cannot run {self.program}: {error.strerror}") from None
        return done.returncode, done.stderr.decode(errors="replace").strip()


class Process(NamedTuple):
    pid: int
    parent: int
    uid: int
    gid: int
    title: str


def find_nginx(conf: Path | None) -> Nginx:
    """Return the master that runs `conf`, or else an nginx that would. None is the usual file."""
    # Anyone can give a process nginx's title, so believe only those who may change the file anyway.
    trusted = {0, os.geteuid(), *([conf.stat().st_uid] if conf and conf.exists() else [])}
    masters = list(_masters(trusted))
    if conf is None and len(masters) == 1:
        return masters[0]
    path = f"{os.environ.get('PATH', '')}:{SYSTEM_PATH}"
    program = next(filter(None, (shutil.which(name, path=path) for name in PROGRAMS)), None)
    stopped = program and Nginx(program, {"c": str(conf.absolute())} if conf else {})
    if wanted := conf or (stopped and stopped.conf):
        for master in masters:
            if master.conf.resolve() == wanted.resolve():
                return master
    if not stopped:
        raise HrsError("nginx is neither running nor in the PATH")
    return stopped


def _masters(users: set[int]) -> Iterator[Nginx]:
    """Leaves out those in containers, whose paths are not ours."""
    for pid, _, uid, gid, title in _processes():
        if uid not in users or not title.startswith(TITLE):
            continue
        name, *rest = re.split(r" -([cpeg]) ?", title.removeprefix(TITLE))
        flags = dict(zip(rest[::2], rest[1::2], strict=True))
        try:
            if Path(f"/proc/{pid}/root").samefile("/"):
                program = str(Path(f"/proc/{pid}/exe").readlink()).removesuffix(" (deleted)")
                yield Nginx(program, flags, pid, Path(f"/proc/{pid}/cwd").resolve(), uid, gid)
        except PermissionError:  # root's, and we are not
            if shown := shutil.which(name.split(" ")[0], path=SYSTEM_PATH):
                yield Nginx(shown, flags, pid, Path("/"), uid, gid)
        except OSError:  # it has just ended
            continue


def _processes() -> Iterator[Process]:
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            title = os.fsdecode((folder / "cmdline").read_bytes()).replace("\0", " ").strip()
            if title.startswith("nginx: "):
                status = dict(re.findall(rb"(?m)^(\w+):\s+(\d+)", (folder / "status").read_bytes()))
                parent, uid, gid = (int(status[name]) for name in (b"PPid", b"Uid", b"Gid"))
                yield Process(int(folder.name), parent, uid, gid, title)
