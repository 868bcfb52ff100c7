"""Carries out purges, whatever the job wants, and whether or not removal is suspended.

A purge removes what the cache began to fetch before a cutoff. So doing it again does no harm, and
a response that was under way is removed when it arrives.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import msgspec

from operators.records import HIT
from pipeline.common.files import atomic_write
from pipeline.common.units import counted
from pipeline.edge.agent.backend import CacheBackend
from pipeline.edge.agent.index import CacheIndex, CacheItem
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.agent.site import Site
from pipeline.edge.purging.messages import (
    Confirmation,
    Purge,
    PurgeInbox,
    PurgeOrder,
    server_name,
)
from pipeline.errors import HrsError

APPLIED = "purged.json"
BATCH = 1000
LIVE_SECONDS = 300  # an older order is a replay, or has waited out an outage
LONGEST_FETCH_SECONDS = 3600
REMEMBERED_SECONDS = 90 * 86_400
RETRY_SECONDS = 2

log = logging.getLogger(__name__)


class _Applied(msgspec.Struct):
    version: int = 1
    cutoffs: dict[str, float] = {}  # by the order's name


@dataclass
class _Task:
    order: PurgeOrder
    inbox: PurgeInbox
    cutoff: float
    is_repeat: bool
    batches: Iterator[list[CacheItem]] | None = None
    files: int = 0
    bytes: int = 0
    failed: int = 0


class Purger:
    def __init__(
        self,
        site: Site,
        cache: CacheBackend,
        index: CacheIndex,
        inboxes: list[PurgeInbox],
        status: AgentStatus,
    ) -> None:
        self._site, self._cache, self._index = site, cache, index
        self._inboxes, self._status = inboxes, status
        self._file = site.agent_dir / APPLIED
        self._applied = _load(self._file)
        self._tasks: deque[_Task] = deque()
        self._done: deque[_Task] = deque()  # they wait for their cutoff to pass
        # The cutoffs of recent purges, for responses that were under way.
        self._videos: dict[str, float] = {}
        self._prefixes: dict[str, float] = {}
        self._stale: list[CacheItem] = []
        self._retry_at = 0.0

    def on_store(self, item: CacheItem) -> None:
        if self._videos or self._prefixes:
            path = self._cache.path_of(item) if self._prefixes else ""
            cutoff = self._cutoff_of(item.video, path)
            if cutoff and (self._cache.fetched_at(item) or math.inf) < cutoff:
                self._stale.append(item)

    def on_requests(self, requests: list[ServedRequest]) -> None:
        """An origin may have read a file before the purge, and sent its header only after."""
        for request in requests if self._videos or self._prefixes else ():
            if request.cache_status != HIT and request.ended:
                video, parts = self._site.parts_of(request)
                cutoff = self._cutoff_of(video, unquote(request.target))
                if video and request.began < cutoff:
                    self._stale += [i for part in parts for i in self._index.of_part(video, part)]

    def step(self, index_is_current: bool) -> bool:
        """Do a bounded amount of work. Return True if more is waiting."""
        now = time.time()
        for inbox in self._inboxes:
            for order in inbox.poll():
                self._accept(order, inbox, now)
        while self._done and not now < self._done[0].cutoff < now + 1:
            self._confirm(self._done.popleft(), now)
        if time.monotonic() < self._retry_at or not (self._stale or self._tasks):
            return False
        try:
            self._remove(list(dict.fromkeys(self._stale)), None)
            self._stale = []
            if self._tasks and index_is_current:
                self._advance(self._tasks[0])
        except OSError as error:
            log.warning("cannot purge for now: %s", error)
            self._retry_at = time.monotonic() + RETRY_SECONDS
            if self._tasks:
                self._tasks[0].batches = None
            return False
        return bool(self._tasks) and index_is_current

    def close(self) -> None:
        for inbox in self._inboxes:
            inbox.close()

    def _accept(self, order: PurgeOrder, inbox: PurgeInbox, now: float) -> None:
        earlier = self._applied.cutoffs.get(order.name)
        # By this server's clock if possible, and to the end of the second, as nginx keeps no more.
        is_live = order.is_live and now - order.time < LIVE_SECONDS
        cutoff = earlier or math.floor(now if is_live else min(order.time, now)) + 1
        if now - cutoff < LONGEST_FETCH_SECONDS:
            self._watch(order.purge, cutoff, now)
        elif earlier:
            return
        self._tasks.append(_Task(order, inbox, cutoff, is_repeat=earlier is not None))

    def _watch(self, purge: Purge, cutoff: float, now: float) -> None:
        for cutoffs, names in (self._videos, purge.videos), (self._prefixes, purge.prefixes):
            for name in [n for n, at in cutoffs.items() if now - at > LONGEST_FETCH_SECONDS]:
                del cutoffs[name]
            cutoffs.update({name: max(cutoff, cutoffs.get(name, 0)) for name in names})

    def _cutoff_of(self, video: str | None, path: str) -> float:
        cutoffs = [at for prefix, at in self._prefixes.items() if _fits(prefix, video, path)]
        cutoff = max([self._videos.get(video or "", 0), *cutoffs])
        return cutoff if time.time() - cutoff < LONGEST_FETCH_SECONDS else 0

    def _advance(self, task: _Task) -> None:
        task.batches = task.batches or self._batches(task.order.purge)
        if (items := next(task.batches, None)) is None:
            self._done.append(self._tasks.popleft())
            return
        unknown = math.inf if task.is_repeat else 0
        stale = [item for item in items if (self._cache.fetched_at(item) or unknown) < task.cutoff]
        self._remove(stale, task)

    def _batches(self, purge: Purge) -> Iterator[list[CacheItem]]:
        for video in purge.videos:
            yield self._index.of_video(video)
        needs_paths = any(prefix.startswith("/") for prefix in purge.prefixes)
        for zone in list(self._index.files) if purge.prefixes else ():
            name = ""
            while items := self._index.after(zone, name, BATCH):
                name = items[-1].name
                paths = (self._cache.path_of(item) if needs_paths else "" for item in items)
                yield [
                    item
                    for item, path in zip(items, paths, strict=True)
                    if any(_fits(prefix, item.video, path) for prefix in purge.prefixes)
                ]

    def _remove(self, items: list[CacheItem], task: _Task | None) -> None:
        for item, error in self._cache.remove(items, at_any_cost=True) if items else ():
            if error:
                log.warning("cannot purge a file of %r: %s", item.video, error)
            else:
                self._index.forget(item.name, item.zone)
                self._status.purged_items += 1
            if task:
                task.failed += bool(error)
                task.files += not error
                task.bytes += item.bytes * (not error)

    def _confirm(self, task: _Task, now: float) -> None:
        purge, settings = task.order.purge, self._site.settings
        if not task.is_repeat:
            names = ", ".join(map(repr, [*purge.videos, *purge.prefixes]))[:200]
            files = counted(task.files, "file")
            log.info("purged %s of %s", files, names, extra={"unlimited": True})
        self._index.commit()
        task.inbox.confirm(
            Confirmation(
                edge=settings.edge,
                server=server_name(self._site.agent_dir),
                time=now,
                id=purge.id,
                files=task.files,
                bytes=task.bytes,
                failed=task.failed,
                after=task.order.after,
            )
        )
        cutoffs = self._applied.cutoffs | {task.order.name: task.cutoff}
        recent = {name: at for name, at in cutoffs.items() if now - at < REMEMBERED_SECONDS}
        self._applied.cutoffs = recent
        with atomic_write(self._file, 0o600) as file:
            file.write(msgspec.json.encode(self._applied))


def _fits(prefix: str, video: str | None, path: str) -> bool:
    return (path if prefix.startswith("/") else video or "").startswith(prefix)


def _load(file: Path) -> _Applied:
    try:
        return msgspec.json.decode(file.read_bytes(), type=_Applied)
    except FileNotFoundError:
        return _Applied()
    except (OSError, msgspec.DecodeError) as error:
        raise HrsError(f"cannot read {file} ({error}): delete it, which does no harm") from None
