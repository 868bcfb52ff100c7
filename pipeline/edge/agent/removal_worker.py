"""Carries out removals, and waits out the cache's outages."""

import logging
import time
from collections import defaultdict

from hrs_cache import CacheMirror
from pipeline.common.units import counted
from pipeline.edge.agent.backend import CacheBackend
from pipeline.edge.agent.index import CacheIndex, CacheItem
from pipeline.edge.agent.metrics import AgentStatus

CHECK_SECONDS = 2

log = logging.getLogger(__name__)


class RemovalWorker:
    def __init__(
        self, cache: CacheBackend, index: CacheIndex, status: AgentStatus, dry_run: bool
    ) -> None:
        self._cache, self._index, self._status, self._dry_run = cache, index, status, dry_run
        self._check_at = 0.0
        self.error: str | None = None  # why removals fail at present

    def is_ready(self) -> bool:
        """True if removals work. The cache is asked every few seconds."""
        if not self._dry_run and time.monotonic() > self._check_at:
            try:
                self._cache.check()
                self._set_error(None)
            except OSError as error:
                self._set_error(str(error))
        return not self.error

    def remove(self, items: list[CacheItem]) -> None:
        """Stop at the first error that may pass. What is left will be offered again."""
        if self._dry_run:
            _report(items)
        left = dict.fromkeys(items)
        try:
            for item, error in left.copy().items() if self._dry_run else self._cache.remove(items):
                del left[item]
                if error:
                    log.warning("a file of %r is left to the cache's LRU: %s", item.video, error)
                    self._status.removal_failures += 1
                    self._index.mark(item)
                else:
                    self._index.delete(item)
                    self._status.removals += 1
                    self._status.removed_bytes += item.bytes
        except OSError as failure:
            self._status.removal_failures += 1
            if left:  # the one that failed goes to the back, so that it cannot block the others
                self._index.mark(next(iter(left)), since=time.time())
            self._set_error(str(failure))

    def keep_wanted(self, mirror: CacheMirror, changed: set[str]) -> bool:
        """Return True if work is left. After an error, `changed` is left for the next call."""
        try:
            has_backlog = not self._dry_run and self._cache.keep_wanted(mirror, changed)
        except OSError as failure:
            self._set_error(str(failure))
            return False
        changed.clear()
        return has_backlog

    def _set_error(self, error: str | None) -> None:
        if error and error != self.error:
            log.warning("cannot drive the cache for now: %s", error)
        elif self.error and not error:
            log.info("the cache obeys again")
        self.error, self._check_at = error, time.monotonic() + CHECK_SECONDS


def _report(items: list[CacheItem]) -> None:
    sizes = defaultdict(list)
    for item in items:
        sizes[item.video].append(item.bytes)
    for video, own in sizes.items():
        message = "would remove %d bytes of %r, in %s"
        log.info(message, sum(own), video, counted(len(own), "item"), extra={"unlimited": True})
