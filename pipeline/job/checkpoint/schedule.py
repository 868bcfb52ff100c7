"""When state is written: which epochs end in a checkpoint, and when a key group writes early."""

import math
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass

LARGEST_SHARE = 0.2  # of the time, in checkpoints
DRIFT = 0.05  # the share of an epoch by which a process may run ahead of the others
# The writing that may be left for a checkpoint, as a share of the interval and in seconds.
LEFT_SHARE, LEAST_LEFT = 0.025, 0.25
HEAD_START = 4  # flushing starts this many times its own length before a checkpoint
FIRST_SECONDS_PER_ROW = 1e-6  # too high, so that a group's real cost is soon measured


@dataclass(frozen=True)
class PauseTiming:
    """How long a process paused between two epochs, and how much of that it spent saving."""

    process: int
    waited: float
    saving: float


class CheckpointSchedule:
    """Skips checkpoints that would take too much of the time, and keeps the epochs aligned."""

    def __init__(self, process: int, interval: float) -> None:
        self._process, self._interval = process, interval
        self._epoch_began = self._saved_at = time.monotonic()
        self.saving = 0.0  # seconds, in the current pause
        self._costs: dict[int, float] = {}  # by process, of its last save
        self._waits: dict[int, float] = {}  # by process, in the last pause

    def spent(self, seconds: float) -> None:
        self.saving += seconds

    def begin_epoch(self, at: float) -> None:
        self._epoch_began = at
        self._waits.clear()

    def waited(self) -> float:
        return time.monotonic() - self._epoch_began

    def resume(self, waited: float) -> PauseTiming:
        """Call when reading resumes after an epoch. The result goes to every process."""
        timing, self.saving = PauseTiming(self._process, waited, self.saving), 0.0
        if timing.saving:
            self._saved_at = time.monotonic()
        self.receive(timing)
        return timing

    def receive(self, timing: PauseTiming) -> None:
        self._waits[timing.process] = timing.waited
        if timing.saving:
            self._costs[timing.process] = timing.saving

    def checkpoint_due(self) -> bool:
        """True if a checkpoint at the end of this epoch would stay within LARGEST_SHARE."""
        cost = max(self._costs.values(), default=0)
        worked = max(self._epoch_began + self._interval, time.monotonic()) - self._saved_at
        return cost <= LARGEST_SHARE * (cost + worked)

    def time_left(self) -> float:
        return self._epoch_began + self._interval - time.monotonic()

    def pause(self) -> float:
        """Return how long to sleep now, so that this epoch ends when the other processes' do.

        Each process times its own epochs, and none reads until all have ended the one before. Left
        alone they would drift apart, until the earliest stood still most of the time.
        """
        lead = self._waits.get(self._process, 0) - min(self._waits.values(), default=0)
        left = self.time_left()
        return left + lead if 0 < left < DRIFT * self._interval < lead else 0.0


@dataclass
class _Unsaved:
    rows: int = 0
    seconds_per_row: float = FIRST_SECONDS_PER_ROW

    @property
    def seconds(self) -> float:
        return self.rows * self.seconds_per_row


class EarlyFlush:
    """Picks key groups to write their changes between checkpoints, one at a time.

    A checkpoint stops all reading until every group has written, which on a slow disk would take a
    busy job seconds. But each flush scans its group's whole state, so it comes as late as it can.
    A group's unwritten changes are estimated from its rows since it last wrote.
    """

    def __init__(self, interval: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._most_left, self._clock = max(LEFT_SHARE * interval, LEAST_LEFT), clock
        self._groups: dict[Hashable, _Unsaved] = {}
        self._next_at = -math.inf

    def add_rows(self, group: Hashable, rows: int) -> None:
        self._groups.setdefault(group, _Unsaved()).rows += rows

    def is_due(self, group: Hashable, time_left: float) -> bool:
        """True if this group has much to write, or all have, and a checkpoint is near."""
        own, left = self._groups[group].seconds, [g.seconds for g in self._groups.values()]
        if self._clock() < self._next_at or own < max(left) / 2:
            return False
        is_near = time_left < HEAD_START * sum(left)
        return (sum(left) if is_near else own) > self._most_left

    def saved(self, group: Hashable, seconds: float, avoidable: float) -> None:
        """Note a save, and how many of its seconds writing earlier could have avoided."""
        self._next_at = self._clock() + seconds  # however slow the disk, half of the time is work
        if (own := self._groups.get(group)) and own.rows:
            self._groups[group] = _Unsaved(0, avoidable / own.rows)
