"""Keeps nginx's own LRU from dropping wanted files to make room for removed keys.

A removed key stays at the head of nginx's LRU list, where it takes a place in keys_zone and one
block of max_size. When either is full, nginx drops the tail of the list, wanted or not. So the
agent refreshes the wanted keys in turn, fast enough for the removed ones to reach the tail first.

Under --min-uses that is all the eviction policy: the agent removes nothing, and nginx drops what
was neither used nor refreshed, the keys with too few uses among it.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable

from operators.settings import FULL_SHARE
from pipeline.edge.agent.index import BLOCK, CacheIndex, CacheItem, Wants
from pipeline.edge.backends.nginx.zones import BYTES_PER_KEY, Zone, keys_per_file

MOST_PER_REMOVAL = 8.0
LEAST_SPARE = 0.03  # of a zone. With less, a stored file would take over 60 refreshes
BATCH, MOST_AT_ONCE = 100, 2000
ROOMY = 0.97  # of max_size: below this, nginx has no need to drop a file
# Ten losses in ten minutes raise the alarm, if they are also a tenth of the removals.
LEAST_LOSSES, COUNTING_SECONDS, LOSSES_PER_REMOVAL = 10, 600, 0.1
SUSPECTS = 3
ALARM_SECONDS = 60
HURRY_SECONDS = 6 * 3600  # of refreshing at the highest rate, after an alarm

log = logging.getLogger(__name__)


def zone_megabytes(files: int, min_uses: int = 1) -> int:
    """Return the size of a keys_zone for these files."""
    return math.ceil(keys_per_file(min_uses) * files * BYTES_PER_KEY / (1 << 20))


class LruGuard:
    """Chooses the keys to refresh in one zone, and notices wanted files that vanish anyway."""

    def __init__(self, zone: Zone, index: CacheIndex, wants: Wants) -> None:
        self._zone, self._index, self._wants = zone, index, wants
        self._cursor, self._credit = "", 0.0  # the credit is in items
        self._wanted_bytes = self._seen_bytes = 1.0  # among the last items, with decay
        self._removed = self._lost = 0
        self._suspects: deque[CacheItem] = deque(maxlen=SUSPECTS)
        self._counting_until = self._alarm_until = self._hurry_until = 0.0

    def on_removals(self, count: int) -> None:
        self._removed += count
        files = self._index.files[self._zone.number]
        self._earn(count * self._refreshes_per_removal(files))

    def on_growth(self, stored_bytes: int, new_keys: int) -> float:
        """Under --min-uses: go round twice while what is not wanted is replaced once.

        Returns the share of a round that this growth has earned.
        """
        zone, share = self._zone, self._wanted_bytes / self._seen_bytes
        files, used = self._index.files[zone.number], self._index.used[zone.number]
        size = max(zone.max_size or used, BLOCK)
        keys = (
            zone.memory / BYTES_PER_KEY if zone.memory else keys_per_file(zone.min_uses) * files + 1
        )
        spare_bytes = max(size - share * used, LEAST_SPARE * size)
        spare_keys = max(keys - share * files, LEAST_SPARE * keys)
        rounds = 2 * max(stored_bytes / spare_bytes, new_keys / spare_keys)
        self._earn(rounds * files)
        return rounds

    def start_round(self) -> None:
        """Call when the order of nginx's list is unknown."""
        self._earn(math.inf)

    @property
    def has_backlog(self) -> bool:
        return self._credit >= BATCH

    def due(self) -> list[CacheItem]:
        """Return the wanted items whose turn has come."""
        files, wanted = self._index.files[self._zone.number], []
        batch = min(BATCH, files // 8 + 1)
        for _ in range(min(int(self._credit), MOST_AT_ONCE) // batch):
            turn = self._index.after(self._zone.number, self._cursor, batch)
            self._cursor = turn[-1].name if len(turn) == batch else ""
            self._credit -= len(turn) or 1
            wanted += (own := [item for item in turn if item.is_wanted(self._wants)])
            kept = 1 - len(turn) / max(files / 2, 2 * batch)
            self._seen_bytes = kept * self._seen_bytes + sum(item.bytes for item in turn)
            self._wanted_bytes = kept * self._wanted_bytes + sum(item.bytes for item in own)
        return wanted

    def on_vanished(self, items: list[CacheItem]) -> int:
        """Call with items that went without the agent. Returns how many of them count as lost."""
        zone, now = self._zone, time.monotonic()
        used = self._index.used[zone.number] + sum(item.bytes for item in items)
        if zone.max_size and used > ROOMY * zone.max_size:
            return 0
        if now > self._counting_until:
            self._removed, self._lost = min(self._removed, LEAST_LOSSES), 0
            self._counting_until = now + COUNTING_SECONDS
        lost = [item for item in items if item.is_wanted(self._wants)]
        self._lost += len(lost)
        is_many = self._lost >= max(LEAST_LOSSES, LOSSES_PER_REMOVAL * self._removed)
        # With no --max-size and no removal, the cache may simply be full.
        if is_many and (zone.max_size or self._removed):
            self._suspects += lost
        return len(lost)

    def judge_losses(self, was_deleted_by_hand: Callable[[CacheItem], bool]) -> None:
        """Raise the alarm if the last of many losses were nginx's doing."""
        suspects, self._suspects = self._suspects, deque(maxlen=SUSPECTS)
        if any(map(was_deleted_by_hand, suspects)):
            self._lost = 0
        elif suspects:
            now = time.monotonic()
            was_quiet, self._alarm_until = not self.alarm(), now + ALARM_SECONDS
            self._hurry_until = now + HURRY_SECONDS
            if was_quiet:
                log.warning("%s", self.alarm())

    def alarm(self) -> str | None:
        if time.monotonic() > self._alarm_until:
            return None
        return (
            f"wanted files vanish from {self._zone.folder}. Unless you deleted them, nginx did: "
            "double keys_zone, raise inactive to days, and check that --max-size is its max_size"
        )

    def _earn(self, credit: float) -> None:
        self._credit = min(self._credit + credit, self._index.files[self._zone.number])

    def _refreshes_per_removal(self, files: int) -> float:
        """Go round all files twice while as many keys are removed as there is room for."""
        zone = self._zone
        rooms = [zone.memory / BYTES_PER_KEY - files if zone.memory else 2 * files]
        if zone.max_size:
            rooms.append((1 - FULL_SHARE) * zone.max_size / BLOCK)
        rate = 2 * files / max(min(rooms), 1)
        is_hurried = time.monotonic() < self._hurry_until
        return MOST_PER_REMOVAL if is_hurried else min(rate, MOST_PER_REMOVAL)
