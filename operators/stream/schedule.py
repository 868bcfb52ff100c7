"""When ticks and refits fall, on event time."""

import math

from operators.stream.snapshots import Stored

HOUR = 3600.0
DAY = 24 * HOUR
FIRST_REFIT = 60.0


class History(Stored):
    """How long events have been seen for, which is what makes early ticks and refits frequent."""

    STORED = ("start", "latest", "trained")

    def __init__(self, window: float, trained: float = 0) -> None:
        self._window = window
        self.start = self.latest = -math.inf
        self.trained = trained  # seconds of history that a model file stands for

    def begins_at(self, time: float) -> bool:
        """Note an event. Return whether it is the first, or ends a gap that outlasts all before."""
        fresh = self.start == -math.inf or time - self.latest > max(
            self._window, self.latest - self.start
        )
        if fresh:
            self.start = time
        self.latest = time
        return fresh

    def next_refit(self, now: float) -> float:
        """Refit whenever the history has grown by a third, and at least once a window."""
        wait = max((now - self.start + self.trained) / 3, FIRST_REFIT)
        return math.floor(now + max(min(wait, self._window), 1))

    def next_tick(self, now: float, tick: float) -> float:
        """Return the first tick after `now`, on a whole second.

        Ticks are closer at first, so that a new edge soon has a cache, and they thin out after a
        day of silence, so that a gap of years costs only a few.
        """
        silence = now - self.latest
        if silence > DAY:
            interval = tick * 2 ** max(math.floor(math.log2(silence / 4 / tick)), 0)
        else:
            share = min(max((now - self.start) / 4 / tick, 1 / 64), 1)
            interval = tick * 2 ** math.floor(math.log2(share))
        return max(math.ceil((math.floor(now / interval) + 1) * interval), math.floor(now) + 1)
