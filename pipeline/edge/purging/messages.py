"""A purge, its confirmation, and the two ends of the channel that carries them."""

import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

from msgspec import Struct


class Purge(Struct, frozen=True, kw_only=True, tag="purge"):
    v: Literal[1] = 1
    id: str
    time: float
    videos: list[str] = []
    prefixes: list[str] = []  # of a path if it starts with /, and otherwise of an id
    edges: list[str] = []  # all, if there is none
    shield_of: dict[str, str] = {}  # an edge purges each time that a server of its shield has

    def is_for(self, edge: str) -> bool:
        return not self.edges or edge in self.edges


class Report(Struct, frozen=True, kw_only=True):
    v: Literal[1] = 1
    edge: str
    server: str  # an edge may have several, each with its agent
    time: float


class Presence(Report, frozen=True, kw_only=True, tag="presence"):
    """Tells `hrs purge` to wait for this server."""


class Confirmation(Report, frozen=True, kw_only=True, tag="confirmation"):
    id: str
    files: int
    bytes: int
    failed: int = 0  # files that are still there
    after: str = ""  # the shield's server whose purge this one followed


class PurgeOrder(NamedTuple):
    """A purge that is due at this server."""

    purge: Purge
    time: float  # at which it became due
    is_live: bool  # it came while the agent ran, and is no part of the channel's history
    after: str = ""

    @property
    def name(self) -> str:
        return f"{self.purge.id} {self.after}"


class PurgeInbox(Protocol):
    """The agent's end. No method waits."""

    def poll(self) -> list[PurgeOrder]:
        """Return the new orders. After a restart, old ones may come again."""

    def confirm(self, confirmation: Confirmation) -> None: ...

    def close(self) -> None: ...


class PurgeChannel(Protocol):
    """The end of `hrs purge`."""

    def send(self, purge: Purge) -> None: ...

    def edges(self) -> set[str]:
        """Return the edges that the job decides for."""

    def reports(self) -> Iterator[list[Presence | Confirmation]]:
        """Yield batches from the oldest report on, and then empty ones while there is no more."""


def server_name(agent_dir: Path) -> str:
    return f"{socket.gethostname()}:{agent_dir}"
