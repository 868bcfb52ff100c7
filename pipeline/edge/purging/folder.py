"""Purges on one server: files in a folder of the agent's, which only its user and root can open."""

import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec

from pipeline.common.files import atomic_write
from pipeline.edge.purging.messages import Confirmation, Presence, Purge, PurgeOrder
from pipeline.errors import HrsError

FOLDER = "purges"
POLL_SECONDS = 0.1

log = logging.getLogger(__name__)


class FolderInbox:
    """Implements `PurgeInbox`. ID.purge is replaced by ID.done, which `hrs purge` deletes."""

    def __init__(self, agent_dir: Path) -> None:
        self._folder = agent_dir / FOLDER
        self._folder.mkdir(0o700, exist_ok=True)
        self._known: set[Path] = set()
        self._started, self._poll_at = time.time(), 0.0
        for unread in self._folder.glob("*.done"):
            if unread.stat().st_mtime < self._started - 3600:
                unread.unlink(missing_ok=True)

    def poll(self) -> list[PurgeOrder]:
        if time.monotonic() < self._poll_at:
            return []
        self._poll_at = time.monotonic() + POLL_SECONDS
        files, orders = set(self._folder.glob("*.purge")), []
        for file in files - self._known:
            try:
                purge = msgspec.json.decode(file.read_bytes(), type=Purge)
                orders.append(PurgeOrder(purge, purge.time, purge.time > self._started))
            except (OSError, msgspec.DecodeError) as error:
                log.warning("skipped the purge %s: %s", file, error)
        self._known = files
        return orders

    def confirm(self, confirmation: Confirmation) -> None:
        for file in self._known:
            if file.stem == confirmation.id:
                _write(file.with_suffix(".done"), confirmation)
                file.unlink(missing_ok=True)

    def close(self) -> None:
        pass


class FolderChannel:
    """Implements `PurgeChannel` for one purge."""

    def __init__(self, agent_dir: Path, edge: str) -> None:
        self._folder, self._edge = agent_dir / FOLDER, edge

    def send(self, purge: Purge) -> None:
        self._answer = self._folder / f"{purge.id}.done"
        try:
            _write(self._answer.with_suffix(".purge"), purge)
        except FileNotFoundError:
            raise HrsError(
                f"no agent of this version has run in {self._folder.parent}. Start `hrs serve` or "
                "`hrs edge` with these settings, or give --brokers"
            ) from None
        except OSError as error:
            raise HrsError(
                f"cannot write to {self._folder}: {error.strerror}. Purge as root, or as the "
                "agent's user"
            ) from None

    def edges(self) -> set[str]:
        return {self._edge}

    def reports(self) -> Iterator[list[Presence | Confirmation]]:
        while True:
            if self._answer.exists():
                confirmation = msgspec.json.decode(self._answer.read_bytes(), type=Confirmation)
                self._answer.unlink()
                yield [confirmation]
            yield []
            time.sleep(POLL_SECONDS)


def _write(path: Path, message: Purge | Confirmation) -> None:
    with atomic_write(path) as file:
        os.fchmod(file.fileno(), 0o644)  # root's umask may keep it from the agent
        file.write(msgspec.json.encode(message))
