"""When ticks and refits are due, in event time.

Both are more frequent at first, so they depend on how long events have been arriving. That is kept
in a `History`.
"""

import numpy as np

from operators.model.compiled import compiled
from operators.stream.record import Record

HOUR = 3600.0
DAY = 24 * HOUR
FIRST_REFIT = 60.0


class History(Record):
    start: float = -np.inf
    latest: float = -np.inf
    trained: float = 0.0  # the length in seconds of the trace that a model file was trained on


@compiled
def begins_at(history: History, time: float, window: float) -> bool:
    """Record an event, and return True if the history starts again from it.

    It does so at the first event, and after a gap longer than both `window` and the history so far.
    """
    fresh = history.start == -np.inf or time - history.latest > max(
        window, history.latest - history.start
    )
    if fresh:
        history.start = time
    history.latest = time
    return fresh


@compiled
def next_refit(history: History, now: float, window: float) -> float:
    """Return when the history will have grown by a third, or a `window` from now if sooner."""
    wait = max((now - history.start + history.trained) / 3, FIRST_REFIT)
    return np.floor(now + max(min(wait, window), 1))


@compiled
def next_tick(history: History, now: float, tick: float) -> float:
    """Return the first tick after `now`, on a whole second.

    Ticks are closer together at first, so that a new edge soon has a cache. After a day without
    events they back off exponentially, so that a gap of years costs only a few.
    """
    silence = now - history.latest
    if silence > DAY:
        interval = tick * 2 ** max(np.floor(np.log2(silence / 4 / tick)), 0)
    else:
        share = min(max((now - history.start) / 4 / tick, 1 / 64), 1)
        interval = tick * 2 ** np.floor(np.log2(share))
    return max(np.ceil((np.floor(now / interval) + 1) * interval), np.floor(now) + 1)
