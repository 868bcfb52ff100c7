"""Infers a cache's real `proxy_cache_min_uses` from its logged statuses.

With min_uses N, a part that has just missed N times in a row is a hit, and one that has missed less
often need not be. So requests are counted by that *streak*, and N is where their misses stop.

An agent blurs this, as it removes files and has others stored early. So a higher N than the given
one needs misses too quick to follow a removal, and a lower N needs hits with almost no exception.
"""

from operators.model.arrays import Floats
from operators.model.compiled import inlined
from operators.settings import SHORTEST_HOLD_SECONDS
from operators.stream.record import Int8, Record

LONGEST_STREAK = 24
# A repeated request is NEAR if the cache has missed under half its size since the last, so nginx
# has evicted nothing that recent. It is also QUICK if no agent would yet have removed a new file.
NEAR, QUICK = range(2)
HITS, MISSES = range(2)
COUNTS_SHAPE = 2, LONGEST_STREAK + 1, 2
CHECK_EVERY, HALF_LIFE = 32, 8192  # in near requests
LEAST_REQUESTS = 20
# Shares of the requests with one streak that miss.
NEVER, RARELY, OFTEN = 0.002, 0.02, 0.15


class UsesCheck(Record):
    logged_min_uses: int = 0  # 0 unless it differs from the given one
    has_min_uses_confirmed: bool = False
    grace_seconds: float = SHORTEST_HOLD_SECONDS
    really_missed: int = 0  # sampled bytes
    near_requests: int = 0


class Streak(Record):
    streak: Int8 = 0  # logged misses in a row
    missed_before: int = 0  # its cache's `really_missed` at its last request


@inlined
def count(
    check: UsesCheck, counts: Floats, part: Streak, is_hit: bool, idle: float, capacity: int
) -> bool:
    """Count a request that came `idle` seconds after the last. Return whether a verdict is due."""
    distance = check.really_missed - part.missed_before
    if not part.streak or distance > capacity / 2:
        return False
    outcome = HITS if is_hit else MISSES
    counts[NEAR, part.streak, outcome] += 1
    counts[QUICK, part.streak, outcome] += idle <= check.grace_seconds
    check.near_requests += 1
    if check.near_requests % HALF_LIFE == 0:
        for kind in (NEAR, QUICK):
            for streak in range(LONGEST_STREAK + 1):
                counts[kind, streak, HITS] /= 2
                counts[kind, streak, MISSES] /= 2
    return check.near_requests % CHECK_EVERY == 0


@inlined
def note(check: UsesCheck, part: Streak, is_miss: bool, weight: int) -> None:
    check.really_missed += weight * is_miss
    part.streak = min(part.streak + 1, LONGEST_STREAK) if is_miss else 0
    part.missed_before = check.really_missed


@inlined
def judge(check: UsesCheck, counts: Floats, given: int, capacity: int) -> None:
    near, quick = counts[NEAR], counts[QUICK]
    check.logged_min_uses, check.has_min_uses_confirmed = 0, False
    # While the disk has room, the job may want every part from its second miss on.
    below = given if check.really_missed > capacity else min(given, 2)
    for streak in range(1, min(below, LONGEST_STREAK)):
        if _at_most(near, streak, NEVER, 5 * LEAST_REQUESTS):
            check.logged_min_uses = streak
            return
    if given >= LONGEST_STREAK:
        return
    if not _at_least(quick, given, OFTEN):
        check.has_min_uses_confirmed = _at_most(quick, given, OFTEN, LEAST_REQUESTS)
        return
    for streak in range(given + 1, LONGEST_STREAK):
        if _misses_stop(near, streak) or _misses_stop(quick, streak):
            check.logged_min_uses = streak
            return


@inlined
def _misses_stop(counts: Floats, streak: int) -> bool:
    """Viewers who wait for one download also miss in a row, but their misses fade out slowly."""
    return _at_least(counts, streak - 1, OFTEN) and _at_most(counts, streak, RARELY, LEAST_REQUESTS)


@inlined
def _at_most(counts: Floats, streak: int, share: float, least_requests: int) -> bool:
    requests = counts[streak, HITS] + counts[streak, MISSES]
    return requests >= least_requests and counts[streak, MISSES] <= share * requests


@inlined
def _at_least(counts: Floats, streak: int, share: float) -> bool:
    requests = counts[streak, HITS] + counts[streak, MISSES]
    return counts[streak, MISSES] >= max(share * requests, LEAST_REQUESTS / 2)
