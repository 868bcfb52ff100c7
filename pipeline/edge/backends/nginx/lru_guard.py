"""Keeps nginx's own LRU from dropping wanted files to make room for removed keys.

A removed key stays at the head of nginx's LRU list, where it takes a place in keys_zone and one
block of max_size. When either is full, nginx drops the tail of the list, wanted or not. So the
agent refreshes the wanted keys in turn, fast enough for the removed ones to reach the tail first.
"""

import logging
import math
import time

from operators.settings import FULL_SHARE
from pipeline.edge.agent.index import BLOCK, CacheIndex, CacheItem, Wants
from pipeline.edge.backends.nginx.zones import Zone

BYTES_PER_KEY = 150  # 128, and nginx keeps an eighth of a zone free once it has been full
MOST_PER_REMOVAL = 8.0
BATCH = 100
ROOMY = 0.97  # of max_size: below this, nginx has no need to drop a file
# Ten losses in ten minutes raise the alarm, if they are also a tenth of the removals.
LEAST_LOSSES, COUNTING_SECONDS, LOSSES_PER_REMOVAL = 10, 600, 0.1
ALARM_SECONDS = 60
HURRY_SECONDS = 6 * 3600  # of refreshing at the highest rate, after an alarm

log = logging.getLogger(__name__)


def zone_megabytes(files: int) -> int:
    """Return the size of a keys_zone for these files, and half as many removed keys."""
    return math.ceil(1.5 * files * BYTES_PER_KEY / (1 << 20))


class LruGuard:
    """Chooses the keys to refresh in one zone, and notices wanted files that vanish anyway."""

    def __init__(self, zone: Zone, index: CacheIndex, wants: Wants) -> None:
        self._zone, self._index, self._wants = zone, index, wants
        self._cursor, self._credit = "", 0.0
        self._removed = self._lost = 0
        self._counting_until = self._alarm_until = self._hurry_until = 0.0

    def on_removals(self, count: int) -> list[CacheItem]:
        """Return the wanted items whose turn has come."""
        self._removed += count
        files = self._index.files[self._zone.number]
        self._credit = min(self._credit + count * self._refreshes_per_removal(files), files)
        items: list[CacheItem] = []
        while self._credit >= (batch := min(BATCH, files // 8 + 1)):
            turn = self._index.after(self._zone.number, self._cursor, batch)
            self._cursor = turn[-1].name if len(turn) == batch else ""
            self._credit -= len(turn) or 1
            items += turn
        return [item for item in items if item.is_wanted(self._wants)]

    def on_vanished(self, items: list[CacheItem]) -> int:
        """Call with items that went without the agent. Returns how many of them count as lost."""
        zone, now = self._zone, time.monotonic()
        used = self._index.used[zone.number] + sum(item.bytes for item in items)
        if zone.max_size and used > ROOMY * zone.max_size:
            return 0
        if now > self._counting_until:
            self._removed, self._lost = min(self._removed, LEAST_LOSSES), 0
            self._counting_until = now + COUNTING_SECONDS
        self._lost += (lost := sum(item.is_wanted(self._wants) for item in items))
        is_many = self._lost >= max(LEAST_LOSSES, LOSSES_PER_REMOVAL * self._removed)
        # With no --max-size and no removal, the cache may simply be full.
        if lost and is_many and (zone.max_size or self._removed):
            was_quiet, self._alarm_until = not self.alarm(), now + ALARM_SECONDS
            self._hurry_until = now + HURRY_SECONDS
            if was_quiet:
                log.warning("%s", self.alarm())
        return lost

    def alarm(self) -> str | None:
        if time.monotonic() > self._alarm_until:
            return None
        return (
            f"wanted files vanish from {self._zone.folder}. Unless you deleted them, nginx did: "
            "double keys_zone, raise inactive to days, and check that --max-size is its max_size"
        )

    def _refreshes_per_removal(self, files: int) -> float:
        """Go round all files twice while as many keys are removed as there is room for."""
        zone = self._zone
        rooms = [zone.memory / BYTES_PER_KEY - files if zone.memory else 2 * files]
        if zone.max_size:
            rooms.append((1 - FULL_SHARE) * zone.max_size / BLOCK)
        rate = 2 * files / max(min(rooms), 1)
        is_hurried = time.monotonic() < self._hurry_until
        return MOST_PER_REMOVAL if is_hurried else min(rate, MOST_PER_REMOVAL)
