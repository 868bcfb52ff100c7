"""Restore the order in which a key's messages were written, and drop those of a replaced job.

A key moves when partitions are added, and a job that was paused or cut off may deliver a last few
messages after its successor's first. So every message has a header with the job's run, a number
that is higher at each start, which serves as a fencing token.
"""

import bisect
import math
from collections import defaultdict
from dataclasses import dataclass
from operator import itemgetter

from confluent_kafka import Message

RUN_HEADER = "hrs-run"
# A lower run that still writes this long after a higher one's last message has outlived it. That
# can happen if the two have different group ids, and so no common lease.
OUTLIVED_MS = 600_000

Headers = list[tuple[str, str | bytes | None]]


def run_headers(run: int) -> Headers:
    return [(RUN_HEADER, b"%d" % run)]


class PartitionMerger:
    """Interleaves partitions by their timestamps, and keeps each partition's own order."""

    def __init__(self) -> None:
        self.reached: dict[int, float] = defaultdict(lambda: -math.inf)
        self.bytes = 0
        self._buffered: list[tuple[float, Message]] = []

    def add(self, partition: int, message: Message, wanted: bool) -> None:
        reached = self.reached[partition] = max(self.reached[partition], message.timestamp()[1])
        if wanted:
            self._buffered.append((reached, message))
            self.bytes += len(message)

    def frontier(self, behind: set[int]) -> float:
        """Return the time that every partition with more to read has reached."""
        return min((self.reached[partition] for partition in behind), default=math.inf)

    def release(self, until: float) -> list[Message]:
        self._buffered.sort(key=itemgetter(0))
        count = bisect.bisect_right(self._buffered, until, key=itemgetter(0))
        released = [message for _, message in self._buffered[:count]]
        del self._buffered[:count]
        self.bytes -= sum(map(len, released))
        return released


@dataclass
class _Writer:
    """The run whose messages count for a key, as of its last header or move."""

    run: int
    time: float
    partition: int | None
    skipping_since: float | None = None  # the timestamp of the first lower run's message since


class FencingFilter:
    """Skips the messages of a lower run than a key's latest, unless that run has outlived it."""

    def __init__(self) -> None:
        self._writers: dict[bytes | None, _Writer] = {}
        self._known_runs: set[int] = set()

    def is_current(self, message: Message) -> bool:
        key, partition, time = message.key(), message.partition(), message.timestamp()[1]
        writer = self._writers.setdefault(key, _Writer(0, -math.inf, partition))
        run, since = _run_of(message), writer.skipping_since
        if 0 < run < writer.run:
            # A known run is timed by its own clock, which may be hours from its successor's.
            since = writer.skipping_since = since or time
            if time < (since if run in self._known_runs else writer.time) + OUTLIVED_MS:
                return False
        # Earlier releases gave a header only to the first of a series, or to none.
        if not run and writer.time != time < (since + OUTLIVED_MS if since else writer.time):
            return False
        if run or partition != writer.partition:
            self._writers[key] = _Writer(run or writer.run, time, partition)
        # After a job whose clock was ahead, the lease takes the very next number.
        self._known_runs.update((run, run - 1))
        return True


def _run_of(message: Message) -> int:
    headers = message.headers()
    value = dict(headers).get(RUN_HEADER) if headers else None
    return int(value) if value and value.isdigit() else 0
