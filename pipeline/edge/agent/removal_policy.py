"""Which stored items to remove, and when to remove none."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

from hrs_cache import CacheMirror, Update
from operators.settings import FULL_SHARE, SHORTEST_HOLD_SECONDS
from pipeline.edge.agent.agent_dir import AgentDir
from pipeline.edge.agent.index import EVICTED, CacheIndex, CacheItem, on_disk
from pipeline.edge.decisions import SuspendMessage

BATCH = 200
# No backlog in Kafka is this old, so such a decision is about a trace that is being replayed.
REPLAYED_SECONDS = 90 * 86_400


class RemovalRules(NamedTuple):
    grace_seconds: float
    max_silence: float
    max_sizes: tuple[int, ...] = ()  # by zone
    # Under a write budget: how long the kernel leaves a new file unwritten.
    writeback_seconds: float = 0
    removes: bool = True  # False under --min-uses, where the cache evicts by itself


class RemovalPolicy:
    """Every miss has a grace period, in which the job can admit it. Then, if it is not wanted:

    - With `max_sizes` it becomes spare. It still serves hits, and whenever its zone is over 99%
      full, the item that has been spare and idle longest is removed.
    - Without them it is removed at once. What the cache had before the agent or the job first
      ran is exempt, unless its video is evicted: the cache's own LRU pushes it out.
    - Under a write budget it is removed at once if the kernel has yet to write it to the disk.

    Under --min-uses nothing is removed, as nginx would store a removed key again at its next miss.
    """

    def __init__(
        self, index: CacheIndex, mirror: CacheMirror, agent_dir: AgentDir, rules: RemovalRules
    ) -> None:
        self._index, self._mirror, self._agent_dir, self._rules = index, mirror, agent_dir, rules
        self._delay = 0.0  # how long after its `time` the last decision came
        self._highest_seq = 0
        self._last_slice: OrderedDict[int, float] = OrderedDict()
        self._last_place = 0.0
        self._suspension: SuspendMessage | None = None
        self.caught_up = False
        self.decided_at = -math.inf  # the time of the last decision, by this machine's clock
        self.has_backlog = False  # the last call of `removals` left work undone

    def on_store(self, item: CacheItem) -> None:
        """Record an item that the cache has just stored."""
        if not self._rules.removes:
            item = item._replace(since=None)
        elif self._rules.max_sizes and item.video and item.since is None:
            item = item._replace(since=item.stored)
        self._index.put(item)
        if item.sliced and not self._rules.writeback_seconds:
            self._last_slice[item.sliced] = item.stored
            self._last_slice.move_to_end(item.sliced)
            while next(iter(self._last_slice.values())) < self._cutoff(item.stored):
                self._last_slice.popitem(last=False)

    def on_hit(self, video: str, part: str, now: float) -> None:
        self._index.move_spare(video, part, self._next_place(now))

    def on_decision(self, is_change: bool, update: Update, now: float) -> list[str]:
        """Call when the mirror has applied a message. Returns the videos to prefetch."""
        mirror = self._mirror
        if not mirror.in_step or mirror.time is None:
            return []
        replayed = self.caught_up and now - mirror.time > REPLAYED_SECONDS
        self.decided_at = now if replayed else min(mirror.time, now)
        self._delay = min(now - self.decided_at, self._rules.max_silence) if self.caught_up else 0
        if mirror.seq == 0:  # a new job, which knows nothing of what the cache has stored
            self._highest_seq = 0
            self._exempt(self.decided_at - self._rules.grace_seconds)
            return []
        # A job that goes back to a checkpoint, or works off a backlog, is about to admit again
        # much of what it evicts.
        is_final = is_change and mirror.seq > self._highest_seq and not self.fault(now)
        self._highest_seq = max(self._highest_seq, mirror.seq)
        if not self.caught_up:
            return []
        for video in (*update.evict, *mirror.trimmed) if self._rules.removes else ():
            for item in self._index.of_video(video):
                if not item.is_wanted(mirror.wants):
                    self._evict(item, is_final, now)
        if not is_final or self.suspension(now):
            return []
        return [video for video in mirror.prefetched if not self._index.has_video(video)]

    def on_suspension(self, suspension: SuspendMessage) -> None:
        self._suspension = suspension

    def on_caught_up(self) -> None:
        """Call when the history of decisions has been read, to act on its outcome alone."""
        self.caught_up = True
        self.reconcile()

    def reconcile(self) -> None:
        """Compare the whole index with the mirror, after either may have missed changes."""
        if not (self.caught_up and self._rules.removes):
            return
        if self._rules.max_sizes:
            self._index.spare_unwanted(self._mirror.wants)
        else:
            self._index.start_grace_of_unwanted(self._mirror.wants, self._agent_dir.inherited_until)

    @property
    def in_step(self) -> bool:
        return self.caught_up and self._mirror.in_step

    def fault(self, now: float) -> str | None:
        """Say why the decisions cannot be relied on now."""
        if not self.in_step:
            return "waiting for the edge's contents"
        if now - self.decided_at > self._rules.max_silence:
            return f"the last decision is older than --max-silence, {self._rules.max_silence:g} s"
        return None

    def suspension(self, now: float) -> SuspendMessage | None:
        """Return the job's request to remove nothing, while it lasts."""
        if not self._suspension or self._mirror.time is None:
            return None
        event_time = self._mirror.time + now - self.decided_at
        return self._suspension if self._suspension.lasts_at(event_time) else None

    def may_act(self, now: float) -> bool:
        return not (self.fault(now) or self.suspension(now))

    def overdue(self, now: float) -> int:
        """Count the items that are past their grace period, up to a batch."""
        return len(self._index.due(self._cutoff(now), BATCH))

    def backlog_bytes(self, now: float) -> int:
        if not self.has_backlog:
            return 0
        excess = (max(self._excess(zone), 0) for zone in range(len(self._rules.max_sizes)))
        return sum(excess) or self._index.due_bytes(self._cutoff(now))

    def removals(self, now: float) -> list[CacheItem]:
        """Return the next batch of items to remove. They stay in the index until they are gone."""
        self.has_backlog = False
        if not (self._rules.removes and self.may_act(now)):
            return []
        due = self._index.due(self._cutoff(now), BATCH)
        removals = [item for item in due if self._end_grace(item, now)]
        for zone in range(len(self._rules.max_sizes)):
            freed = sum(on_disk(item.bytes) for item in removals if item.zone == zone)
            removals += self._make_room(zone, self._excess(zone) - freed)
        self.has_backlog |= len(due) == BATCH
        return removals

    def _evict(self, item: CacheItem, is_final: bool, now: float) -> None:
        if not is_final:
            self._index.mark(item, since=now)
        elif item.stored > self._cutoff(now):
            self._index.mark(item, since=item.stored)
        elif not self._rules.max_sizes:
            self._index.mark(item, since=EVICTED)
        elif item.spare is None and item.since is None:
            self._index.mark(item, spare=self._next_place(now))

    def _end_grace(self, item: CacheItem, now: float) -> bool:
        """Return True if the item is to be removed at once. Otherwise, record its new state."""
        rules = self._rules
        if item.since == EVICTED and not rules.max_sizes:
            return True
        if item.is_wanted(self._mirror.wants):
            self._index.mark(item)
        elif (last := self._last_slice.get(item.sliced, 0)) > self._cutoff(now):
            # A request is logged when it ends, so the job does not know of this download yet.
            self._index.mark(item, since=last)
        elif rules.max_sizes and now - item.stored >= rules.writeback_seconds:
            self._index.mark(item, spare=self._next_place(now))
        else:
            return True
        return False

    def _make_room(self, zone: int, excess: float) -> Iterator[CacheItem]:
        if excess <= 0:
            return
        spares = self._index.spares(zone, BATCH)
        for item in spares:
            if item.is_wanted(self._mirror.wants):  # it was admitted since
                self._index.mark(item)
                continue
            yield item
            if (excess := excess - on_disk(item.bytes)) <= 0:
                return
        self.has_backlog |= len(spares) == BATCH

    def _excess(self, zone: int) -> int:
        return self._index.used[zone] - int(FULL_SHARE * self._rules.max_sizes[zone])

    def _next_place(self, now: float) -> float:
        """Return a place at the end of the order of removal."""
        self._last_place = max(now, math.nextafter(self._last_place, math.inf))
        return self._last_place

    def _cutoff(self, now: float) -> float:
        """Return the moment of the newest miss whose grace period is over."""
        grace, writeback = self._rules.grace_seconds, self._rules.writeback_seconds
        if writeback:  # a third of that time is left for the download and the removal
            grace = min(grace, max(writeback * 2 / 3 - self._delay, SHORTEST_HOLD_SECONDS))
        return now - self._delay - grace

    def _exempt(self, until: float) -> None:
        if until > self._agent_dir.inherited_until:
            self._agent_dir.inherit(until)
            self._index.end_grace(until)
        if self._rules.max_sizes:
            self.reconcile()
