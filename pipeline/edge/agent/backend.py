"""What the agent needs of a cache."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple, Protocol

from hrs_cache import CacheMirror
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

    def remove(self, items: list[CacheItem], at_any_cost: bool = False) -> Iterator[Outcome]:
        """Yield each item once it is gone, or with the reason why it will stay.

        `at_any_cost` allows ways that leave the cache's own accounts wrong. Raises OSError for
        trouble that may pass.
        """

    def fetched_at(self, item: CacheItem) -> float | None:
        """Return when the origin began to send an item, if the cache tells."""

    def path_of(self, item: CacheItem) -> str:
        """Return the decoded path and query of an item's URL."""

    def keep_wanted(self, mirror: CacheMirror, changed: Iterable[str]) -> bool:
        """Under --min-uses: have wanted parts stored at their next miss, and not evicted.

        `changed` are the videos that decisions have named since the last call. Returns True if
        work is left, and raises OSError for trouble that may pass.
        """

    def close(self) -> None: ...
