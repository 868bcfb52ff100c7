"""The interface of a policy: the options that it takes, and the outcome that it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.settings import Capacity
from operators.stream.columns import Columns
from pipeline.evaluation.edge_trace import EdgeTrace


@dataclass(frozen=True)
class PolicyOptions:
    """Options that all baselines share."""

    scored_from: float  # the end of the warm-up
    interval: float  # seconds between the decisions of a policy that forecasts
    per_byte: bool  # rank by hits per byte, where the policy ranks and the capacity is in bytes
    min_uses: int = 1  # of the edge, for nginx


@dataclass(frozen=True)
class Writes(Columns):
    """Items written to the cache, in time order. A prefetch is one that no miss had fetched."""

    time: Floats
    item: Ints
    size: Ints
    prefetch: Flags

    @classmethod
    def of_requests(cls, edge: EdgeTrace, written: Flags) -> Self:
        no_prefetch = np.zeros(written.sum(), np.bool_)
        return cls(edge.time[written], edge.item[written], edge.size[written], no_prefetch)


@dataclass(frozen=True)
class Outcome:
    """One policy's run at one edge. The note warns of anything that skews the result."""

    hit: Flags  # by request
    writes: Writes
    note: str = ""
    # Only a driven cache measures these, over the scored requests.
    disk_in_use: float = math.nan  # the mean share of the capacity
    admitted_bytes: float = math.nan  # the written bytes that the decisions wanted

    @classmethod
    def on_demand(cls, edge: EdgeTrace, hit: Flags, written: Flags, note: str = "") -> Self:
        """Describe a cache that writes only what is being requested."""
        return cls(hit, Writes.of_requests(edge, written), note)


class CannotRunError(Exception):
    """The policy does not work at this capacity. The comparison goes on without it."""


# A baseline does what all capacities share, such as training, and returns a function that
# simulates one capacity.
Simulate = Callable[[Capacity], Outcome]
Baseline = Callable[[EdgeTrace, PolicyOptions], Simulate]
