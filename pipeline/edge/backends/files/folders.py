"""The files store's folders, their permissions, and the marker file that names their edge."""

import grp
import json
import logging
import os
from pathlib import Path
from typing import BinaryIO

from pipeline.common.files import lock_file
from pipeline.errors import HrsError

MARKER = "hrs-edge.json"
DEFAULT_GROUP = "www-data"

log = logging.getLogger(__name__)


class StoreFolders:
    """nginx writes only in `temp` and `holding`. All are on one disk, so that moves are atomic."""

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        self.cache = self.root / "cache"  # VIDEO/PATH, for each admitted video
        self.holding = self.root / "holding"  # VIDEO/PATH, for recent misses
        self.aside = self.root / "aside"  # videos that a restarted job may well admit again
        self.temp = self.root / "temp"  # files that nginx or the agent is still fetching
        self.lease = self.root / "lease"  # a file for each time slot in which nginx may store

    def prepare(self, edge: str, nginx_group: str | None) -> None:
        """Make the folders. Refuses a root that holds files and is not this edge's already."""
        group = _group_id(nginx_group)
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            self._check_marker(edge)
            for folder in (self.cache, self.holding, self.aside, self.temp, self.lease):
                if folder.is_symlink():
                    raise HrsError(f"{folder} is a symbolic link, which the agent does not follow")
                folder.mkdir(exist_ok=True)
            for shared in (self.holding, self.temp):
                # At its start nginx makes itself the owner of `temp`, but keeps the group and mode.
                if os.geteuid() in (0, shared.stat().st_uid):
                    os.chown(shared, -1, group)
                    shared.chmod(0o2775)
        except OSError as error:
            raise HrsError(
                f"--cache-dir: cannot prepare {error.filename}: {error.strerror}. The agent must "
                "be root, or own the folder and be in the group of nginx's workers"
            ) from None
        for parent in self.root.parents:
            if not parent.stat().st_mode & 0o011:
                log.warning("nginx's workers cannot reach the cache unless they own %s", parent)

    def locked(self) -> BinaryIO:
        """Keep any second agent out until the returned file is closed."""
        try:
            return lock_file(self.root / MARKER)
        except BlockingIOError:
            raise HrsError(f"another `hrs edge` is using {self.root}") from None
        except OSError as error:
            raise HrsError(f"--cache-dir: cannot lock {error.filename}: {error.strerror}") from None

    def _check_marker(self, edge: str) -> None:
        mark, expected = self.root / MARKER, json.dumps({"v": 1, "edge": edge})
        if not mark.exists():
            if set(os.listdir(self.root)) - {"lost+found"}:  # noqa: PTH208
                raise HrsError(
                    f"--cache-dir: {self.root} holds files that are not the agent's, which "
                    "deletes what it does not need. Name a new or empty folder"
                )
            mark.write_text(expected + "\n")
            self.root.chmod(self.root.stat().st_mode | 0o055)  # nginx's workers must get in
        elif (found := mark.read_text(errors="replace").strip()) != expected:
            raise HrsError(
                f"--cache-dir: {self.root} is not the folder of edge {edge!r}: {MARKER} says "
                f"{found[:200]!r}"
            )


def _group_id(name: str | None) -> int:
    """Return the group to share with, or -1 to leave it as it is."""
    try:
        group = (
            int(name) if name and name.isdecimal() else grp.getgrnam(name or DEFAULT_GROUP).gr_gid
        )
    except KeyError:
        if name:
            raise HrsError(f"--nginx-group: there is no group {name!r}") from None
        return -1
    return group if name or os.geteuid() == 0 or group in os.getgroups() else -1
