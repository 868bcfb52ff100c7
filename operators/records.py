"""What enters and leaves the operators. Times are Unix seconds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from operators.model.arrays import Flags, Floats, Ints, Texts
from operators.stream.columns import Columns

DEFAULT_EDGE = "default"
ALL_EDGES = "*"  # as the edge of a pin

# A request's cache status, from the log. EXPIRED means that a stored copy was fetched again.
UNSTATED, HIT, MISS, EXPIRED, UNCACHEABLE = range(5)


@dataclass(frozen=True)
class Requests(Columns):
    """Requests, and the negative events and pins that the input carries."""

    time: Floats
    video: Texts
    edge: Texts
    size: Ints  # bytes of the video, or under --parts of the part; 0 where unknown
    negative: Flags
    part: Ints  # a key for the stored piece, within its video; 0 where the row names none
    client: Ints  # a key for the viewer, 0 where unknown; only equality between them matters
    whole_file: Flags  # a complete file that is no segment, so a repeat is a new viewing
    # Under --partial, the part's name with `*` for its position, such as `720p/seg-*.ts`.
    rendition: Texts  # empty if the part has no position
    position: Ints  # the number that `*` stands for: an index, a time or a byte offset
    cache_status: Ints  # 8 bits, one of UNSTATED to UNCACHEABLE
    pinned_until: Floats  # 0 for a request; otherwise the row pins its video until this time

    @classmethod
    def of(
        cls,
        time: ArrayLike = (),
        video: Sequence[str] | Texts = (),
        edge: str | Sequence[str] | Texts = DEFAULT_EDGE,
        size: ArrayLike = 0,
        negative: ArrayLike = False,
        part: ArrayLike = 0,
        client: ArrayLike = 0,
        whole_file: ArrayLike = False,
        rendition: str | Sequence[str] | Texts = "",
        position: ArrayLike = 0,
        cache_status: ArrayLike = UNSTATED,
        pinned_until: ArrayLike = 0.0,
    ) -> Self:
        """Build a batch from plain sequences. A single value stands for the whole column."""
        times = np.asarray(time, np.float64)

        def column(values: Any, dtype: type) -> Any:
            return np.broadcast_to(np.asarray(values, dtype), times.shape).copy()

        return cls(
            times,
            column(video, object),
            column(edge, object),
            column(size, np.int64),
            column(negative, np.bool_),
            column(part, np.int64),
            column(client, np.int64),
            column(whole_file, np.bool_),
            column(rendition, object),
            column(position, np.int64),
            column(cache_status, np.int8),
            column(pinned_until, np.float64),
        )


@dataclass(frozen=True)
class Rejected:
    """A record that cannot be used, and its position in the input."""

    reason: str
    partition: int
    offset: int
    record: bytes


class Measured(NamedTuple):
    """The bytes that an edge really served, beside its *baseline*: plain nginx with its min_uses.

    Names with `lru` are the baseline's. The field names are stored.
    """

    requested: int = 0
    logged: int = 0  # of those, the ones whose cache status is known
    hit: int = 0
    expired: int = 0
    uncacheable: int = 0
    late: int = 0  # logged, but not compared with the baseline
    control_origin: int = 0  # logged, and no hit, while it was a control edge
    # Estimated from a sample. The baseline also fetches what is expired or uncacheable.
    lru_missed: int = 0
    lru_missed_logged: int = 0
    head_start: int = 0  # real hits that the baseline missed only because it began empty
    unclaimed: int = 0  # its lead as a control edge, as a shield, or under a wrong min_uses
    control_error: int = 0  # its lead as a control edge, where the truth is 0
    tiers_saved: int = 0  # a shield's lead over plain nginx on both tiers
    # The present state, where the fields above are counts.
    is_refilling: bool = False
    suspended_until: float = 0.0
    is_control: bool = False
    min_uses: int = 1
    logged_min_uses: int = 0  # what the logged statuses show, if that differs

    @property
    def lru_origin(self) -> int:
        return min(max(self.lru_missed, 0) + self.expired + self.uncacheable, self.requested)

    @property
    def logged_origin(self) -> int:
        return self.logged - self.hit

    @property
    def saved(self) -> int:
        """Bytes not fetched thanks to the decisions, on the requests whose status is known."""
        lru = self.lru_missed_logged + self.expired + self.uncacheable
        lru += self.tiers_saved - self.head_start - self.unclaimed
        return max(lru, 0) - self.logged_origin

    @property
    def logged_byte_hit_rate(self) -> float | None:
        return self.hit / self.logged if self.logged else None

    @property
    def lru_byte_hit_rate(self) -> float | None:
        return 1 - self.lru_origin / self.requested if self.requested else None

    def since(self, earlier: "Measured") -> "Measured":
        """Return the counts after `earlier`, with the present state."""
        return self._replace(**{n: getattr(self, n) - getattr(earlier, n) for n in _COUNTS})

    @classmethod
    def total(cls, edges: Sequence["Measured"]) -> "Measured":
        sums: list[Any] = [sum(getattr(edge, name) for edge in edges) for name in _COUNTS]
        return cls(*sums)


_COUNTS = Measured._fields[: Measured._fields.index("is_refilling")]


@dataclass
class EdgeTotals:
    """An edge's totals since its first request, restarts included.

    Hits, writes and disk in use are modelled: they are those of a cache that obeys every decision.
    """

    edge: str
    watermark: float
    requests: int
    negatives: int  # only those that the input carried
    hits: int
    writes: int
    prefetches: int
    # These are counted under --parts, where a request is for one part.
    viewings: int = 0
    bytes_requested: int = 0
    bytes_hit: int = 0
    bytes_written: int = 0
    used: int = 0  # of the capacity now, in its unit: bytes or videos
    capacity: int = 0
    in_bytes: bool = False
    refused_pins: int = 0  # pins in force that are larger than the edge
    measured: Measured = Measured()  # noqa: RUF009 (it is immutable)
    shield: str | None = None  # where its misses go, if not to the origin
    is_shield: bool = False

    @property
    def is_suspended(self) -> bool:
        """Whether it serves less than its baseline, so that the agent is told to leave it alone."""
        measured = self.measured
        return not measured.is_control and measured.suspended_until > max(self.watermark, 0)


@dataclass(frozen=True)
class FoldedCount:
    """How many requests a key group has dropped so far because they continued a viewing.

    Under --parts none is dropped, as the edges count every request.
    """

    group: int
    rows: int
    duplicates: dict[str, int] = field(default_factory=dict)  # dropped as copies, by edge


@dataclass(frozen=True)
class Refit:
    """One refit. A failed one kept the old parameters."""

    time: float
    subject: str  # such as "edge A" or "key group 3"
    seconds: float  # how long it took, by the timer that the flow was given
    failure: str | None = None
