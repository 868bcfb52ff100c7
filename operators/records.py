"""What enters and leaves the operators. Times are Unix seconds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from operators.model.arrays import Flags, Floats, Ints, Texts
from operators.stream.columns import Columns

DEFAULT_EDGE = "default"


@dataclass(frozen=True)
class Requests(Columns):
    """Requests, and the negative events that the input carries."""

    time: Floats
    video: Texts
    edge: Texts
    size: Ints  # bytes; 0 where unknown
    negative: Flags

    @classmethod
    def of(
        cls,
        time: ArrayLike = (),
        video: Sequence[str] | Texts = (),
        edge: str | Sequence[str] | Texts = DEFAULT_EDGE,
        size: ArrayLike = 0,
        negative: ArrayLike = False,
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
        )


@dataclass(frozen=True)
class Rejected:
    """A record that cannot be used, and where it stood."""

    reason: str
    partition: int
    offset: int
    record: bytes


@dataclass(frozen=True)
class Arrival:
    """What one reader of the input has read since its last arrival, which may be nothing.

    `due` is when each request takes effect: its own time, or later if it came late. `watermark`
    promises that nothing from this reader will be due before it. The operators act on the lowest
    watermark of the `readers`, and take a request that breaks the promise as due at that moment.
    A `finished` reader holds no one back, and its watermark is the latest time that it saw; once
    all have finished, decisions are made up to the end of that second and no further.
    """

    reader: int  # 0 to readers - 1
    readers: int
    requests: Requests
    due: Floats
    watermark: float
    finished: bool = False
    rejected: list[Rejected] = field(default_factory=list)


@dataclass(frozen=True)
class Tally:
    """An edge's totals since its first request, restarts included."""

    edge: str
    watermark: float
    requests: int
    negatives: int  # only those that the input carried
    hits: int
    writes: int
    prefetches: int
    refits: int
    failed_refits: int


@dataclass(frozen=True)
class Refit:
    """One refit. A failed one kept the old parameters."""

    time: float
    subject: str  # such as "edge A" or "key group 3"
    seconds: float  # how long it took, by the timer that the flow was given
    failure: str | None = None
