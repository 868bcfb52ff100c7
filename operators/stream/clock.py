"""Event time and watermarks, from the timestamps of the requests.

A partition's clock is the highest median of five timestamps in a row. One or two wrong timestamps
therefore never move it, and after a gap in traffic it jumps once three records agree. It depends
only on the order of the partition's records, not on how they were cut into batches.

A request is *due* at its timestamp, or if it came late, at the watermark that it found. A long
run of late requests moves the clock on a little, or they would all wait for the same moment.
"""

import math
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled
from operators.stream.snapshots import Persistent

WINDOW = 5
# A record is an outlier if the clock is still more than FAR behind it, LOOKAHEAD records later.
LOOKAHEAD = 32
FAR = 86_400.0
# An idle partition's last timestamps, which are in no median yet, may move time on by this much.
NEAR = 3600.0
# A stream is live once its clock, or several of its timestamps, are this close to the wall clock.
LIVE = 300.0
YEAR = 365 * 86_400.0
# A timestamp may be this far ahead of the wall clock, as logs round to whole seconds.
TOLERANCE = 1.0
# A partition is being backfilled if its clock gains this much on the wall clock in as many seconds.
BACKFILL_GAIN = 10.0
# This many late records in a row move the clock on by a second, but never past the wall clock.
LATE_RUN = 50_000


class ClockState(NamedTuple):
    """A partition's clock as it was after the record at `offset`."""

    offset: int = -1
    time: float = -math.inf
    fresh: float = -math.inf
    delay: float = 0.0


class PartitionClock(Persistent):
    """The event time of one partition."""

    STORED = ("time", "stamps", "offsets", "fresh", "delay", "late_run")
    OPTIONAL = ("late_run",)

    def __init__(self) -> None:
        self.time = -math.inf
        # The timestamps and offsets of the last records.
        self.stamps: Floats = np.full(LOOKAHEAD, -math.inf)
        self.offsets: Ints = np.full(LOOKAHEAD, -1)
        # The newest timestamp that was close to the wall clock, and how long it took to get here.
        self.fresh, self.delay = -math.inf, 0.0
        self.late_run = 0
        self._fresh_count = 0
        self._history: deque[ClockState] = deque(maxlen=4096)  # after each batch
        self._gained_at, self._lag = math.inf, math.inf  # when it last gained on the wall clock

    def read(
        self, stamps: Floats, offsets: Ints, now: float, watermark: float, lateness: float
    ) -> tuple[Floats, Ints]:
        """Return the clock after each record, and the offsets of newly found outliers."""
        count = len(stamps)
        all_stamps = np.concatenate([self.stamps, stamps])
        all_offsets = np.concatenate([self.offsets, offsets])
        clock = np.empty(count)
        _highest_medians(all_stamps[LOOKAHEAD - WINDOW + 1 :], self.time, clock)
        self.late_run = _move_on_if_late(stamps, clock, self.late_run, now, watermark, lateness)
        outliers = all_offsets[:count][all_stamps[:count] > clock + FAR]
        self.time = float(clock[-1])
        self.stamps, self.offsets = all_stamps[count:].copy(), all_offsets[count:].copy()
        newest = float(stamps.max(where=stamps <= now + TOLERANCE, initial=-math.inf))
        if newest > max(now - LIVE, self.fresh):
            self.fresh, self.delay = newest, max(now - newest, 0.0)
        if not self.has_live_traffic:
            self._fresh_count += int(np.sum((stamps > now - LIVE) & (stamps <= newest)))
        if now - self.time < self._lag - BACKFILL_GAIN:
            self._gained_at, self._lag = now, now - self.time
        if self._history and self._history[-1].offset >= offsets[0]:
            self._history.clear()  # the partition was truncated
        self._history.append(self.state_before(int(offsets[-1]) + 1))
        return clock, outliers

    @property
    def has_live_traffic(self) -> bool:
        """True once several timestamps were fresh, even if an edge with a slow clock sends most."""
        return self._fresh_count > WINDOW // 2

    def runs_in_real_time(self, now: float) -> bool:
        """True if the clock has stopped gaining on the wall clock, so waiting for it is futile."""
        return now - self._gained_at > BACKFILL_GAIN

    def state_before(self, offset: int) -> ClockState:
        """Return a state that the clock had reached with the records before `offset`."""
        history = self._history
        if self.offsets[-1] < offset:
            return ClockState(int(self.offsets[-1]), self.time, self.fresh, self.delay)
        while len(history) > 1 and history[1].offset < offset:
            history.popleft()
        return history[0] if history and history[0].offset < offset else ClockState()


class ClockSummary(NamedTuple):
    """What a reader tells the others of its clocks, so that their idle partitions can follow."""

    front: float = -math.inf  # the most advanced clock
    lead: float = -math.inf  # how far an idle partition may follow
    fresh: float = -math.inf  # with `delay`, as in the freshest partition
    delay: float = 0.0
    live: bool = False


class EventClock:
    """The watermark of one reader's partitions: `lateness` behind the slowest one's clock.

    The wall clock is only ever passed in, as `now`.
    """

    def __init__(self, lateness: float, stored: Mapping[str, Any] | None = None) -> None:
        self.lateness = lateness
        self.watermark: float = stored["watermark"] if stored else -math.inf
        self.live: bool = stored["live"] if stored else False
        # The watermark, or infinity while there is no partition left to read.
        self.local_watermark = self.watermark
        self.summary = ClockSummary(live=self.live)
        self.partitions: dict[int, PartitionClock] = {}
        for partition, fields in stored["partitions"].items() if stored else ():
            self.add([partition])
            self.partitions[partition].restore(fields)
        self._others = ClockSummary()
        self._leads: deque[tuple[float, float]] = deque(maxlen=1024)  # the others', and since when

    @property
    def front(self) -> float:
        """The most advanced clock of any reader."""
        return max([self._others.front, *(clock.time for clock in self.partitions.values())])

    def add(self, partitions: Iterable[int]) -> None:
        self.partitions |= {p: PartitionClock() for p in partitions if p not in self.partitions}

    def merge(self, summary: ClockSummary, now: float) -> None:
        """Take in another reader's summary."""
        if self.live and max(summary.front, summary.lead) > now + 2 * TOLERANCE:
            return  # that reader has yet to rewind
        known = self._others
        if summary.lead > known.lead:
            self._leads.append((now, summary.lead))
        freshest = max(known, summary, key=lambda other: other.fresh)
        front, lead = max(known.front, summary.front), max(known.lead, summary.lead)
        self._others = freshest._replace(front=front, lead=lead)
        self.live |= summary.live

    def impossible(self, stamps: Floats, now: float) -> Flags:
        """Flag timestamps that are too far ahead of the wall clock for a live stream."""
        return stamps > (now + YEAR if self.live else math.inf)

    def is_ahead(self, now: float) -> bool:
        """True if a live stream's event time is in the future, where no request can pass it."""
        return self.live and max(self.watermark, self.front) > now + 2 * TOLERANCE

    def rewind(self, now: float) -> None:
        """Forget all timestamps, and set the watermark back to the wall clock."""
        self.local_watermark = self.watermark = min(self.watermark, now - self.lateness)
        self.partitions = {partition: PartitionClock() for partition in self.partitions}
        self.summary, self._others = ClockSummary(live=True), ClockSummary()
        self._leads.clear()

    def read(
        self, partition: int, stamps: Floats, offsets: Ints, now: float
    ) -> tuple[Floats, Ints]:
        """Return when each record is due, and the offsets of newly found outliers."""
        clock, outliers = self.partitions[partition].read(
            stamps, offsets, now, self.watermark, self.lateness
        )
        return np.maximum(stamps, np.maximum(clock - self.lateness, self.watermark)), outliers

    def advance(
        self,
        now: float,
        finished: Collection[int] = (),
        drained: Collection[int] = (),
        idle: Collection[int] = (),
        settled: Mapping[int, int] | None = None,
    ) -> None:
        """Move the watermark as far as the partitions allow.

        - `finished` partitions will not be read again, and do not count.
        - `drained` ones had been read to their end at `now`. Unless they are being backfilled they
          follow the others, so that an edge with a slow clock holds no one back.
        - `idle` ones are drained, and have been silent for --idle-timeout. They always follow.
        - `settled` has each partition's end as it was --idle-timeout ago. A partition is followed
          only that far, since a producer may reach one partition a moment before another.

        On a live stream, a partition that follows the others also follows the wall clock.
        """
        clocks = self.partitions
        reached = [clocks[p].state_before(offset) for p, offset in (settled or {}).items()]
        own_lead = max([self._last_idle_time(idle, now), *(state.time for state in reached)])
        newest = max(reached, key=lambda state: state.fresh, default=ClockState())
        if self.live and newest.fresh > self._others.fresh - LIVE:
            own_lead = max(own_lead, now - newest.delay)
        # A lead that came after `now` may count records written since `drained` was worked out.
        others_lead = next((lead for at, lead in reversed(self._leads) if at <= now), -math.inf)
        lead, front = max(own_lead, others_lead), self.front
        known: list[ClockSummary | PartitionClock] = [self._others, *clocks.values()]
        freshest = max(known, key=lambda clock: clock.fresh)
        self.live |= -math.inf < freshest.fresh < max(lead, front) + LIVE
        self.live |= any(clock.has_live_traffic for clock in clocks.values())
        self.summary = ClockSummary(front, own_lead, freshest.fresh, freshest.delay, self.live)
        times = []
        for partition, clock in clocks.items():
            time = clock.time
            if partition in idle:
                time = max(time, lead, now - freshest.delay if self.live else time)
            elif partition in drained and self.live:
                time = max(time, lead, now - clock.delay if clock.fresh > -math.inf else time)
            elif partition in drained and clock.runs_in_real_time(now):
                time = max(time, lead)
            if partition not in finished:
                times.append(time)
        if times:
            self.watermark = max(self.watermark, min(times) - self.lateness)
        self.local_watermark = self.watermark if times else math.inf

    def limit_at_end(self, waiting: Floats, now: float) -> float:
        """At the end of the input, return the time beyond which those `waiting` are outliers."""
        return _furthest(max(self.front, now), waiting, FAR)

    def snapshot(self) -> dict[str, Any]:
        partitions = {partition: clock.snapshot() for partition, clock in self.partitions.items()}
        return {"watermark": self.watermark, "live": self.live, "partitions": partitions}

    def _last_idle_time(self, idle: Collection[int], now: float) -> float:
        """Return how far a paused replay has come, by the last timestamps that are no outliers."""
        if not idle or self.live:
            return -math.inf
        last = np.sort([self.partitions[p].stamps[-(WINDOW // 2) :] for p in idle], axis=None)
        past = last[(last > -math.inf) & (last <= now + NEAR)]
        known = max(self.watermark, *(self.partitions[p].time for p in idle))
        if len(past) > WINDOW // 2:
            known = max(known, past[-1 - WINDOW // 2])
        elif len(past) and self.front == -math.inf:
            known = max(known, past[0])
        return _furthest(known, last, NEAR)


@compiled
def _highest_medians(stamps: Floats, highest: float, clock: Floats) -> None:
    for row in range(len(clock)):
        a, b, c, d = stamps[row], stamps[row + 1], stamps[row + 2], stamps[row + 3]
        # The lowest and the highest of four cannot be the median of five.
        one, other = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
        median = max(min(one, other), min(max(one, other), stamps[row + 4]))
        highest = clock[row] = max(highest, median)


@compiled
def _move_on_if_late(
    stamps: Floats, clock: Floats, run: int, now: float, watermark: float, lateness: float
) -> int:
    """Raise `clock` after each LATE_RUN of late records. Return the length of the last run."""
    least = -math.inf
    for row in range(len(clock)):
        reached = max(clock[row], least, watermark + lateness)
        run = run + 1 if stamps[row] < reached - lateness else 0
        if run == LATE_RUN:
            is_future_trace = reached > now + LIVE
            run, least = 0, reached + 1 if is_future_trace else min(reached + 1, now)
        clock[row] = max(clock[row], least)
    return run


def _furthest(start: float, stamps: Floats, step: float) -> float:
    """Return the furthest timestamp that steps of at most `step` lead to from `start`."""
    path = np.concatenate([[start], np.sort(stamps[stamps > start])])
    leaps = np.flatnonzero(np.diff(path) > step)
    return float(path[leaps[0] if len(leaps) else -1])
