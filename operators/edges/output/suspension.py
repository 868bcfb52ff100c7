"""When to suspend an edge's agent, because its real cache serves less than plain nginx would.

The two are compared on the same sampled requests, in windows. A bad window raises a score by 1 and
a good one lowers it by 2, so noise keeps it near 0. A suspension begins at `ALARM` and ends at 0.
A suspended cache is plain nginx, so it comes within `MARGIN` of the simulated one and resumes.

A cache that was emptied also serves less, through no fault of the decisions. So a second score
leaves out the baseline's hits on parts last requested before the shortfall began. Both must reach
`ALARM`.

A control edge is suspended for as long as it is one.
"""

from dataclasses import dataclass

import numpy as np

from operators.model.arrays import Flags, Records
from operators.model.compiled import inlined
from operators.stream.record import Record
from operators.stream.schedule import DAY, HOUR

WINDOW_SECONDS, WINDOW_REQUESTS = 60.0, 200  # a window has at least both
MARGIN = 0.01  # of the byte hit rate
ALARM = 10
# The shortest keeps an edge from flapping. The longest gives a new trial to a cache that cannot
# match the simulation even when left alone, for example because it deletes inactive files.
SHORTEST, LONGEST = HOUR, DAY
LEASE = 2 * HOUR  # how long a message holds; it is renewed half-way
CONTROL_LEASE = 365 * DAY  # only a request renews it, and a control edge may be idle for long


class Watch(Record):
    """How an edge's real cache has compared lately."""

    window_start: float = 0.0
    window_requests: int = 0
    window_bytes: int = 0
    shortfall: int = 0  # bytes by which the window's real hits are below the baseline's
    warm_shortfall: int = 0  # the same, less what an emptied cache would explain
    score: int = 0
    warm_score: int = 0
    below_since: float = np.inf
    suspended_at: float = 0.0
    suspended_until: float = 0.0  # 0 unless suspended
    is_control: bool = False
    held_as_control: bool = False  # by the last message


@dataclass(frozen=True)
class Suspension:
    """Agents change nothing until `until`. A later one replaces it, and `until == time` ends it."""

    edge: str
    time: int
    until: int
    is_control: bool = False


def is_refilling(edges: Records) -> Flags:
    """True for the edges that are below their baseline, but only as an emptied cache would."""
    return edges["score"] > edges["warm_score"] + 1  # the first bad window is never a warm one


@inlined
def compare(
    edge: Watch, weight: int, real_hit: bool, lru_hit: bool, requested_before: float, now: float
) -> None:
    """Count a sampled request. `requested_before` is the part's last one, if it is an `lru_hit`."""
    if not edge.window_requests:
        edge.window_start = now
    edge.window_requests += 1
    edge.window_bytes += weight
    shortfall = weight * (int(lru_hit) - int(real_hit))
    edge.shortfall += shortfall
    if not lru_hit or requested_before > edge.below_since:
        edge.warm_shortfall += shortfall
    if edge.window_requests >= WINDOW_REQUESTS and now >= edge.window_start + WINDOW_SECONDS:
        _close_window(edge, now)


@inlined
def announce(edge: Watch, now: float) -> float:
    """Return the `until` of a `Suspension` that is due at this request, or 0."""
    second = np.ceil(now)
    if edge.is_control:
        if edge.held_as_control and second < edge.suspended_until - CONTROL_LEASE + LEASE / 2:
            return 0.0
        edge.held_as_control, edge.suspended_until = True, second + CONTROL_LEASE
        return edge.suspended_until
    if not edge.suspended_until:
        if min(edge.score, edge.warm_score) < ALARM:
            return 0.0
        edge.suspended_at = second
    elif edge.held_as_control or second - edge.suspended_at >= (
        LONGEST if edge.score else SHORTEST
    ):
        edge.held_as_control = False
        edge.suspended_until, edge.score, edge.warm_score, edge.below_since = 0.0, 0, 0, np.inf
        return second
    elif second < edge.suspended_until - LEASE / 2:
        return 0.0
    edge.suspended_until = second + LEASE
    return edge.suspended_until


@inlined
def _close_window(edge: Watch, now: float) -> None:
    margin = MARGIN * edge.window_bytes
    edge.score = _scored(edge.score, edge.shortfall > margin)
    edge.warm_score = _scored(edge.warm_score, edge.warm_shortfall > margin)
    edge.below_since = min(edge.below_since, now) if edge.score else np.inf
    edge.window_requests = edge.window_bytes = edge.shortfall = edge.warm_shortfall = 0


@inlined
def _scored(score: int, is_bad: bool) -> int:
    return min(score + 1, ALARM) if is_bad else max(score - 2, 0)
