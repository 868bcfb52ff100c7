"""What an edge group needs of the code that decides: for whole videos, or for their parts."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

from operators.edges.storage import EdgeStorage
from operators.edges.tables import Edge, EdgeEvents, Video
from operators.model.arrays import Flags, Floats, Ints, Records
from operators.stream.record import Named
from operators.stream.snapshots import Persistent
from operators.stream.table import NamedTable
from operators.stream.updates import Fetches

E = TypeVar("E", bound=Edge)
V = TypeVar("V", bound=Video)


class Holdings(NamedTuple):
    """The columns of a `Tick` that depend on the engine."""

    size: Ints
    held_bytes: Ints | None = None
    held_parts: Ints | None = None
    worth: Floats | None = None
    reach: Ints | None = None


class Engine(Persistent, ABC, Generic[E, V]):
    """Ranks videos, decides, and counts hits. Decisions go to `storage.pending_changes`.

    A step is `process`, then any pins and prefetches, then `end_step`, and `count_hits` once its
    changes have been summed. Edges are given by their numbers, and videos by their rows.
    """

    storage: EdgeStorage[E, V]
    renditions: NamedTable[Named]  # those that the changes name
    admits_misses: bool  # otherwise the cache changes only at ticks

    @abstractmethod
    def resume(self, changed: Flags, now: float) -> None:
        """Call once after a start. `changed` marks the edges whose settings have."""

    @abstractmethod
    def process(self, events: EdgeEvents, fetches: Fetches, chosen: Ints, more: Ints) -> None:
        """Apply updates and the chosen fetches. Leave each edge room for `more` admissions."""

    def end_step(self, repinned: Ints, now: float) -> None:
        """Finish the step's decisions. `repinned` are the videos whose pins began or ended."""

    def count_hits(self, events: EdgeEvents, decided: Records, now: float) -> None:
        """`decided` are the step's net admissions and evictions."""

    @abstractmethod
    def review(self, edges: Ints, now: float, reload: bool = False) -> None:
        """Bring every held video's priority up to date. New weights need `reload`."""

    @abstractmethod
    def priorities(self, rows: Ints, now: float) -> Floats:
        """Return what videos rank by. No state changes, so this may be called at any time."""

    def candidate_priorities(self, rows: Ints, now: float) -> Floats:
        """The same for videos that are not held, and may be prefetched."""
        return self.priorities(rows, now)

    def cutoff(self, edge: int) -> float:
        """Return the priority that an admission must beat."""
        keys = self.storage.heap_keys[self.storage.heap_of(edge)]
        return max(keys[0] if len(keys) else 0.0, self.storage.edges.records["cutoff"][edge])

    def rough_priorities(self, edge: int) -> Floats:
        """Return the priorities of an edge's heap, as of their last review."""
        return self.storage.heap_keys[self.storage.heap_of(edge)]

    @abstractmethod
    def fetch_ahead(
        self, edge: int, rows: Ints, ranks: Floats, most: int, margin: float, now: float
    ) -> int:
        """Admit up to `most` videos, given best first, that win by `margin`. Return how many."""

    @abstractmethod
    def reserve(self, rows: Ints, sizes: Ints) -> None:
        """Set room aside for videos that are pinned with these sizes. 0 gives it up."""

    @abstractmethod
    def rekey(self, rows: Ints, now: float) -> None:
        """Move held videos to their places in the heap, after their pins have changed."""

    @abstractmethod
    def holdings(self, rows: Ints, now: float) -> Holdings: ...

    def bounds(self, rows: Ints) -> Records | None:
        """Return the `Change`s that state these videos' wanted ranges, if there are any such."""
        return None

    def before_tick(self, rows: Ints, now: float) -> None:
        """Prepare the `holdings` of the videos that a tick is about to publish."""

    def after_tick(self, rows: Ints, now: float) -> None:
        """Take note that a tick has listed these videos."""

    def forget_keys(self, before: float) -> None:
        """Drop what the modelled disk knows of misses that were never stored, if they are old."""

    @abstractmethod
    def needed(self, now: float) -> Flags:
        """Mark the videos whose rows must stay, however long they have been silent."""

    def irreplaceable(self) -> Flags | bool:
        """Mark the videos of which the rows know something that no update will repeat."""
        return False

    @abstractmethod
    def keep_videos(self, wanted: Flags) -> Ints:
        """Drop the other videos. Return the rows' new numbers."""

    def sweep_at_tick(self, now: float) -> None:
        """Forget what may be forgotten, at a moment that does not depend on the batches."""

    def sweep(self, now: float) -> None:
        """Drop rows on which no later decision depends, so that any moment will do."""


AnyEngine = Engine[Any, Any]
