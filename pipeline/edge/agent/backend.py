"""What the agent needs of a cache."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, Protocol

from pipeline.edge.agent.index import CacheItem
from pipeline.edge.agent.served import ServedRequest


class UnremovableError(Exception):
    """This one item cannot be removed, and trying again would not help."""


Outcome = tuple[CacheItem, UnremovableError | None]


class Check(NamedTuple):
    """One finding about the setup."""

    result: Literal["ok", "FIX", "?"]  # ? if the agent cannot tell
    subject: str
    text: str


class CacheBackend(Protocol):
    def changes_unknown(self) -> bool:
        """True if changes were missed, so that `load` must be called again."""

    def load(self) -> None:
        """Make the index match the cache."""

    def arrivals(self, old: list[ServedRequest], new: list[ServedRequest]) -> Iterator[CacheItem]:
        """Yield what was stored since the last call.

        `old` are requests that the log had before the agent's first start.
        """

    def check(self) -> None:
        """Raise OSError unless removals can work. Called every few seconds."""

    def remove(self, items: list[CacheItem]) -> Iterator[Outcome]:
        """Yield each item once it is gone, or with the reason why it will stay.

        Raises OSError for trouble that may pass.
        """

    def close(self) -> None: ...
