"""What the agent needs of a cache."""

from collections.abc import Iterator
from typing import Protocol

from pipeline.edge.agent.access_log import AccessLogEntry
from pipeline.edge.agent.index import CacheItem


class UnremovableError(Exception):
    """This one item cannot be removed, and trying again would not help."""


Outcome = tuple[CacheItem, UnremovableError | None]


class CacheBackend(Protocol):
    def changes_unknown(self) -> bool:
        """True if changes were missed, so that `load` must be called again."""

    def load(self) -> None:
        """Make the index match the cache."""

    def arrivals(self, served: list[AccessLogEntry], are_old: bool) -> Iterator[CacheItem]:
        """Yield what was stored since the last call.

        `are_old` marks requests that the log held before the agent's first start.
        """

    def check(self) -> None:
        """Raise OSError unless removals can work. Called every few seconds."""

    def remove(self, items: list[CacheItem]) -> Iterator[Outcome]:
        """Yield each item once it is gone, or with the reason why it will stay.

        Raises OSError for trouble that may pass.
        """

    def close(self) -> None: ...
