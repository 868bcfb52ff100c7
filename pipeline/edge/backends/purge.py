"""Any cache that takes HTTP PURGE, as a backend. Its items are the URLs in its access log."""

import logging
import re
import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from http import HTTPStatus
from pathlib import Path
from urllib.parse import unquote

from hrs_cache import CacheMirror
from operators.records import HIT, MISS, UNCACHEABLE
from pipeline.edge.agent.backend import CacheBackend, Outcome, UnremovableError
from pipeline.edge.agent.client import CacheClient
from pipeline.edge.agent.index import CacheIndex, CacheItem, Wants
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.agent.site import Site
from pipeline.edge.settings import EdgeSettings
from pipeline.edge.validation import checked_address, checked_path, refuse_min_uses, required
from pipeline.errors import HrsError
from pipeline.traces.settings import TraceSettings

STORED = (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT, HTTPStatus.NOT_MODIFIED)
# 404 and 412 are how Squid, Traffic Server and ngx_cache_purge say that they had no copy.
GONE = (HTTPStatus.OK, HTTPStatus.NO_CONTENT, HTTPStatus.NOT_FOUND, HTTPStatus.PRECONDITION_FAILED)
NAME = re.compile(r"[\w.:\[\]-]* /[!-~]*", re.ASCII)  # HOST TARGET, as a request can carry them
# Each token in a query makes a new URL. Beyond these, a part's oldest are left to the cache's LRU.
MOST_COPIES = 8
TEST_SECONDS = 30
MOST_WATCHED, LOG_DELAY_SECONDS, MOST_SURVIVORS = 10_000, 2, 3
IGNORES_PURGE = (
    "keeps files that it is told to PURGE. It may pass PURGE on to the origin: make it handle "
    "that method, or fix --purge-address"
)

log = logging.getLogger(__name__)


class PurgeSite(Site):
    usual_slice_size = "whole"

    def __init__(self, settings: EdgeSettings, trace: TraceSettings) -> None:
        super().__init__(settings, trace)
        refuse_min_uses(settings)
        address = settings.purge_address or self.listen
        self.purge_address = checked_address("--purge-address", address)
        if len(self.max_sizes) > 1:
            raise HrsError("--max-size takes one size with --store purge")
        agent_dir = required("--agent-dir", settings.agent_dir)
        self.agent_dir = Path(checked_path("--agent-dir", agent_dir))

    def open_cache(self, index: CacheIndex, wants: Wants, status: AgentStatus) -> CacheBackend:
        return PurgedCache(self, index, status)

    def index_fingerprint(self) -> str:
        return repr((self.settings.store, self.video_rules(), self.settings.ignore_query))


class PurgedCache:
    """Implements `CacheBackend`. It cannot see what the cache drops by itself."""

    def __init__(self, site: PurgeSite, index: CacheIndex, status: AgentStatus) -> None:
        self._client, self._index, self._site = CacheClient(site.purge_address), index, site
        self._status = status
        self._warned_of_query = False
        self._is_proven = False  # the cache has said that it dropped a file
        self._fault: str | None = None  # how the last test failed
        self._tested, self._test_at = "", 0.0  # its item's name, and the time for the next
        self._purged: OrderedDict[tuple[str, str], float] = OrderedDict()  # by video and part
        self._survivors = 0  # in a row: purged parts whose next request was a hit

    def changes_unknown(self) -> bool:
        return False

    def load(self) -> None:
        """The stored index is all that can be known."""

    def arrivals(self, old: list[ServedRequest], new: list[ServedRequest]) -> Iterator[CacheItem]:
        now = time.time()
        for number, request in enumerate(old + new):
            if not (item := self._item_of(request)) or not item.video:
                continue
            self._watch(item, request, now)
            copies = self._index.of_part(item.video, item.part or "")
            known = next((copy for copy in copies if copy.name == item.name), None)
            if known and request.cache_status != MISS:
                if item.bytes > known.bytes:  # the first request did not tell the file's size
                    self._index.put(known._replace(bytes=item.bytes))
            elif request.cache_status == HIT and copies and "?" in item.name:
                self._warn_of_query()  # it may be a known copy, which must not count twice
            else:
                # Not purged: if the key has no query after all, that would remove a wanted file.
                for oldest in () if known else copies[: 1 - MOST_COPIES]:
                    self._index.forget(oldest.name)
                is_inherited = number < len(old) or request.cache_status == HIT
                yield item if is_inherited else item._replace(stored=now, since=now)

    def check(self) -> None:
        self._purge("", "/hrs-edge-probe")
        if self._fault and time.monotonic() > self._test_at:
            for item in self._index.after(0, self._tested, 1) or self._index.after(0, "", 1):
                self._test(item)
                self._index.delete(item)
        if self._fault:
            raise ConnectionError(self._fault)

    def remove(self, items: list[CacheItem], at_any_cost: bool = False) -> Iterator[Outcome]:
        for item in items:
            try:
                self._is_proven |= self._purge(*item.name.split(" "))
                if not self._is_proven and time.monotonic() > self._test_at:
                    self._test(item)
                self._purged[item.video or "", item.part or ""] = time.time()
                if len(self._purged) > MOST_WATCHED:
                    self._purged.popitem(last=False)
                yield item, None
            except UnremovableError as error:
                yield item, error

    def fetched_at(self, item: CacheItem) -> float | None:
        return None

    def path_of(self, item: CacheItem) -> str:
        return unquote(item.name.partition(" ")[2])

    def keep_wanted(self, mirror: CacheMirror, changed: Iterable[str]) -> bool:
        raise NotImplementedError("PurgeSite refuses --min-uses")

    def close(self) -> None:
        self._client.close()

    def _item_of(self, request: ServedRequest) -> CacheItem | None:
        """Return the video's file that the cache holds after a request, if there is one."""
        site = self._site
        if request.status not in STORED or request.cache_status == UNCACHEABLE:
            return None
        target = request.target
        if site.settings.ignore_query:
            path, _, query = target.partition("?")
            target = f"{path}?{site.namer.kept_query(query)}".removesuffix("?")
        name = f"{request.headers.get('host', '')} {target}"
        video, part = site.part_of(target)
        if not (video and video.isprintable() and NAME.fullmatch(name)):
            return None
        size = request.first + request.bytes
        if site.slice_bytes:  # PURGE takes no range, so a file stays while its start is wanted
            return CacheItem(name, video, size, stored=0, part=f"{part}@0")
        return CacheItem(name, video, request.length or size, stored=0, part=part)

    def _test(self, item: CacheItem) -> None:
        """Fetch a file and purge it. A 404 then is not the cache's, which would have had a copy."""
        self._tested, self._test_at = item.name, time.monotonic() + TEST_SECONDS
        host, target = item.name.split(" ")
        if self._client.ask("GET", target, {"Host": host} if host else {}).status in STORED:
            self._is_proven = self._purge(host, target)
            self._fault = None if self._is_proven else f"{self._client.address} {IGNORES_PURGE}"
        if self._fault:
            raise ConnectionError(self._fault)

    def _watch(self, item: CacheItem, request: ServedRequest, now: float) -> None:
        """An origin may also answer PURGE with 200, which only the next request shows."""
        purged = self._purged.pop((item.video or "", item.part or ""), None)
        if purged and request.cache_status == MISS:
            self._survivors = 0
        elif purged and request.cache_status == HIT:
            self._survivors += (request.began or now - LOG_DELAY_SECONDS) > purged
        is_ignored = self._survivors >= MOST_SURVIVORS
        if is_ignored and not self._status.alarm:
            log.warning("%s %s", self._client.address, IGNORES_PURGE)
        self._status.alarm = f"{self._client.address} {IGNORES_PURGE}" if is_ignored else None

    def _warn_of_query(self) -> None:
        if not self._warned_of_query:
            self._warned_of_query = True
            log.warning(
                "the cache had a hit on a query that the agent has not seen. If its key has no "
                "query, give --ignore-query"
            )

    def _purge(self, host: str, target: str) -> bool:
        """Return True if the answer is that there was a copy."""
        status = self._client.ask("PURGE", target, {"Host": host} if host else {}).status
        answer = f"{self._client.address} answered PURGE with {status}"
        if status in (HTTPStatus.BAD_REQUEST, HTTPStatus.REQUEST_URI_TOO_LONG) and host:
            raise UnremovableError(answer)
        if status not in GONE:
            raise ConnectionError(answer)
        return status < HTTPStatus.BAD_REQUEST
