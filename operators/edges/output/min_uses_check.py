"""Infers a cache's real `proxy_cache_min_uses` from its logged statuses.

With min_uses N, a part that has just missed N times in a row is a hit, and one that has missed less
often need not be. So requests are counted by that *streak*, and N is where their misses stop.

An agent blurs this, as it removes files and has others stored early. So there are two kinds:

- In a NEAR streak nginx has no time to forget the part. Misses that stop almost without exception
  show the N of a cache that is left alone.
- In a QUICK streak no agent would yet have removed a new file. These are rare, but show a higher N
  than the given one under a working agent too.
"""

from operators.edges.cache_model.sampled import SampledDisk
from operators.model.arrays import Floats
from operators.model.compiled import inlined
from operators.settings import SHORTEST_HOLD_SECONDS
from operators.stream.record import Int8, Record

LONGEST_STREAK = 24
NEAR, QUICK = range(2)
REQUESTS, MISSES = range(2)
COUNTS_SHAPE = 2, LONGEST_STREAK + 1, 2
MEMORY = 512  # a streak's counts are halved at this many requests
FEW, SOME, MANY = 5, 12, 60  # requests
NEVER, RARELY, SOMETIMES, OFTEN = 0.002, 0.03, 0.15, 0.4  # shares of them that miss
DROP = 30  # misses have stopped if their share falls by this factor


class UsesCheck(SampledDisk):
    logged_min_uses: int = 0  # 0 unless it differs from the given one
    has_min_uses_confirmed: bool = False
    grace_seconds: float = SHORTEST_HOLD_SECONDS
    really_missed: int = 0  # by the sample, in bytes


class Streaks(Record):
    near_streak: Int8 = 0
    quick_streak: Int8 = 0
    missed_before: int = 0  # its cache's `really_missed` before its last request


@inlined
def count(
    check: UsesCheck,
    counts: Floats,
    part: Streaks,
    is_miss: bool,
    weight: int,
    idle: float,
) -> bool:
    """Count a hit or miss that came `idle` seconds after the last. Return if it was in a streak."""
    # A cache with a higher N writes less, so it remembers all that the baseline does.
    is_recent = check.really_missed - part.missed_before <= check.capacity / 2
    near = part.near_streak * (is_recent or part.near_streak >= check.min_uses)
    quick = part.quick_streak * (near > 0 and idle <= check.grace_seconds)
    for kind, streak in ((NEAR, int(near)), (QUICK, int(quick))):
        if streak:
            kept = 0.5 if counts[kind, streak, REQUESTS] >= MEMORY else 1.0
            counts[kind, streak, REQUESTS] = kept * counts[kind, streak, REQUESTS] + 1
            counts[kind, streak, MISSES] = kept * counts[kind, streak, MISSES] + is_miss
    part.near_streak = min(near + 1, LONGEST_STREAK) * is_miss
    part.quick_streak = min(quick + 1, LONGEST_STREAK) * is_miss
    part.missed_before = check.really_missed
    check.really_missed += weight * is_miss
    return near > 0


@inlined
def judge(check: UsesCheck, counts: Floats) -> None:
    near, quick, given = counts[NEAR], counts[QUICK], min(check.min_uses, LONGEST_STREAK)
    found = 0
    if given > 1 and _at_most(near, 1, NEVER, 2 * MANY):
        found = 1
    elif check.really_missed > check.capacity:  # until then the job may want every repeated part
        found = _stop(near, 1, OFTEN, MANY)
        found *= found < given
    stores_in_time = _at_most(quick, given, SOMETIMES, SOME) or _at_most(near, given, RARELY, MANY)
    if not (found or stores_in_time):
        found = _stop(near, given, RARELY, MANY)
        # Viewers who wait for one download also miss in a quick streak, but those are a minority.
        streak = _stop(quick, given, OFTEN, FEW if quick[given, REQUESTS] < MANY else 0)
        if not found and _at_most(near, streak, OFTEN, SOME):
            found = streak
    check.logged_min_uses, check.has_min_uses_confirmed = found, stores_in_time and not found


@inlined
def _stop(counts: Floats, first: int, share: float, least_requests: int) -> int:
    """Return the streak above `first` at which over a `share` of misses stop, or 0."""
    if counts[first, REQUESTS] < SOME:
        return 0
    for streak in range(first + 1, LONGEST_STREAK):
        before = counts[streak - 1, MISSES] / max(counts[streak - 1, REQUESTS], 1.0)
        if before <= share:
            break
        # The rarer the misses were, the more requests it takes to show that they have stopped.
        if _at_most(counts, streak, before / DROP, least_requests * max(SOMETIMES / before, 1.0)):
            return streak
    return 0


@inlined
def _at_most(counts: Floats, streak: int, share: float, least_requests: float) -> bool:
    requests = counts[streak, REQUESTS]
    return requests >= least_requests and counts[streak, MISSES] <= share * requests
