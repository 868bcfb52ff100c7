"""The queue of videos to prefetch, with retries."""

import heapq
import itertools
import logging
import threading
import time
from collections.abc import Callable

# The wait before a download, which a miss under way or a quick evict would make needless.
GRACE_SECONDS = 1
LONGEST_PAUSE_SECONDS = 300

log = logging.getLogger(__name__)


class PrefetchQueue:
    """Calls `download` for each video in order, and retries failures with exponential backoff."""

    def __init__(self, download: Callable[[str], None]) -> None:
        self._download = download
        self._due: list[tuple[float, int, str, float]] = []  # when, ticket, video, last pause
        self._tickets: dict[str, int] = {}  # a heap entry with any other ticket is cancelled
        self._counter = itertools.count()
        self._changed = threading.Condition()

    def add(self, video: str) -> None:
        with self._changed:
            if video not in self._tickets:
                self._tickets[video] = next(self._counter)
                self._schedule(video, GRACE_SECONDS)

    def cancel(self, video: str) -> None:
        with self._changed:
            self._tickets.pop(video, None)
            # Behind a slow origin, cancelled entries would otherwise pile up without end.
            if len(self._due) > 2 * len(self._tickets) + 1000:
                self._due = sorted(e for e in self._due if self._tickets.get(e[2]) == e[1])

    def run(self, stop: threading.Event) -> None:
        """Work until told to stop. Several threads may."""
        while not stop.is_set():
            with self._changed:
                wait = self._due[0][0] - time.monotonic() if self._due else 1
                if wait > 0:
                    self._changed.wait(min(wait, 1))
                    continue
                _, ticket, video, pause = heapq.heappop(self._due)
                if self._tickets.get(video) != ticket:
                    continue
            self._attempt(video, ticket, min(2 * pause, LONGEST_PAUSE_SECONDS))

    def _attempt(self, video: str, ticket: int, pause: float) -> None:
        failure = None
        try:
            self._download(video)
        except Exception as error:  # no answer from the origin may end the thread
            failure = error
        with self._changed:
            if self._tickets.get(video) != ticket:
                return
            if failure:
                log.warning("cannot prefetch %r; again in %g s: %s", video, pause, failure)
                self._schedule(video, pause)
            else:
                del self._tickets[video]

    def _schedule(self, video: str, pause: float) -> None:
        heapq.heappush(self._due, (time.monotonic() + pause, self._tickets[video], video, pause))
        self._changed.notify()
