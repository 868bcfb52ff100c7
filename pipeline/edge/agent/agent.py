"""The agent's main loop: follow one edge's decisions, watch the cache, and remove."""

import contextlib
import logging
import queue
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable

from msgspec.structs import replace

from hrs_cache.decisions import Change, Contents
from operators.records import MISS
from pipeline.common.metrics_server import serve
from pipeline.common.units import time_text
from pipeline.edge.agent import checks
from pipeline.edge.agent.access_log import AccessLogFollower
from pipeline.edge.agent.agent_dir import AgentDir
from pipeline.edge.agent.client import AGENT
from pipeline.edge.agent.index import CacheIndex
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.purger import Purger
from pipeline.edge.agent.removal_policy import BATCH, RemovalPolicy
from pipeline.edge.agent.removal_worker import RemovalWorker
from pipeline.edge.agent.request_profile import RequestProfile
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.agent.site import Site
from pipeline.edge.agent.slice_statuses import SliceStatuses
from pipeline.edge.agent.warming import CacheWarmer
from pipeline.edge.decisions import DecisionConsumer, DecisionSource, Message, SuspendMessage
from pipeline.edge.prefetch.queue import PrefetchQueue
from pipeline.edge.purging.folder import FolderInbox
from pipeline.edge.purging.messages import PurgeInbox
from pipeline.errors import HrsError
from pipeline.tailing.shipping import RequestSink

IDLE_SECONDS = 0.05
COMMIT_SECONDS = 1
RETRY_SECONDS = 2  # after an error of the disk
QUEUED_DECISIONS = 1000
FLUSH_SECONDS = 15  # at a stop, for the sink to confirm the last of the log

log = logging.getLogger(__name__)


def run(
    site: Site,
    source: DecisionSource,
    sink: RequestSink | None,
    stop: threading.Event,
    from_end: bool = False,
    status: AgentStatus | None = None,
    purges: PurgeInbox | None = None,
) -> None:
    """Obey `source`, and send the log's requests to `sink`, until `stop` is set.

    With `from_end`, a first start sends none of the log's past. Purges come from `purges`, and
    from the agent's folder. Once the agent has started, no error of the disk ends it.
    """
    settings, status = site.settings, status or AgentStatus()
    agent_dir = AgentDir(site.agent_dir, settings.edge, settings.dry_run)
    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(agent_dir.opened())
            if address := settings.metrics_address:
                stack.enter_context(serve(address, status.registry(), status.health_error))
            path = None if settings.dry_run else agent_dir.index
            index = CacheIndex(path, site.index_fingerprint(), site.naming())
            stack.callback(index.close)
            agent = _Agent(site, source, sink, purges, agent_dir, index, status, stop)
            stack.enter_context(contextlib.closing(agent)).run(from_end)
    except sqlite3.Error as error:
        raise HrsError(f"cannot keep the index {agent_dir.index}: {error}") from None


class _Agent:
    """One loop owns the index and the mirror. Decisions, log and prefetches have threads."""

    def __init__(
        self,
        site: Site,
        source: DecisionSource,
        sink: RequestSink | None,
        purges: PurgeInbox | None,
        agent_dir: AgentDir,
        index: CacheIndex,
        status: AgentStatus,
        stop: threading.Event,
    ) -> None:
        settings = site.settings
        self._site, self._source, self._agent_dir, self._index = site, source, agent_dir, index
        self._status, self._stop = status, stop
        self._consumer = DecisionConsumer(source, settings.edge)
        self._mirror = self._consumer.mirrors[settings.edge]
        self._decisions: queue.Queue[Message | None] = queue.Queue(QUEUED_DECISIONS)
        self._failures: list[Exception] = []
        trace = replace(site.trace, slice_size=site.slice_size) if site.trace.parts else site.trace
        self._log = AccessLogFollower(
            site.access_log, trace, sink, index.note("log"), site.slice_bytes
        )
        self._slices = SliceStatuses(site, index)
        self._cache = site.open_cache(index, self._mirror.wants, status)
        self._removes = settings.min_uses == 1
        rules = site.rules()._replace(removes=self._removes)
        self._policy = RemovalPolicy(index, self._mirror, agent_dir, rules)
        self._changed: set[str] = set()  # under --min-uses, videos that the cache is yet to hear of
        self._worker = RemovalWorker(self._cache, index, status, settings.dry_run)
        inboxes = [] if settings.dry_run else [FolderInbox(agent_dir.root), *filter(None, [purges])]
        self._purger = Purger(site, self._cache, index, inboxes, status)
        self._profile = RequestProfile(settings.video_paths)
        self._prefetcher = PrefetchQueue(self._warm)
        self._prefetched: deque[ServedRequest] = deque()
        self._downloads = 0 if settings.dry_run else settings.downloads
        self._pause: str | None = "starting"
        self._misses = 0  # since the last decision
        self._commit_at = 0.0

    def run(self, from_end: bool) -> None:
        if self._site.settings.dry_run:
            self._show_checks()
            self._start(self._follow)
        else:
            self._start(self._follow)
            self._load()
            for check in checks.of_cache(self._site, self._index):
                if check.result == "FIX":
                    log.warning("%s: %s", check.subject, check.text, extra={"unlimited": True})
        for _ in range(self._downloads):
            self._start(lambda: self._prefetcher.run(self._stop))
        sender = self._start(lambda: self._log.run(self._stop, from_end))
        try:
            self._loop()
        finally:
            self._stop.set()
            sender.join(FLUSH_SECONDS)
        with contextlib.suppress(OSError, sqlite3.Error, HrsError):  # or they are read again
            while self._log.has_backlog:
                self._note_arrivals()
            self._commit()
        if self._failures:
            raise self._failures[0]

    def close(self) -> None:
        self._purger.close()
        self._cache.close()

    def _show_checks(self) -> None:
        found = list(checks.of_connections(self._site, self._source))
        try:
            self._cache.load()
            found += checks.of_cache(self._site, self._index)
        finally:
            print(checks.screen(found), flush=True)

    def _loop(self) -> None:
        error: Exception | None = None
        while not self._stop.is_set():
            began = time.monotonic()
            try:
                if error:
                    self._index.reopen(error)
                    self._load()
                    self._commit()
                    log.info("the disk works again")
                    error = None
                if not self._step():
                    self._log.wait(IDLE_SECONDS)
                if time.monotonic() > self._commit_at:
                    self._commit()
            except (OSError, sqlite3.Error, HrsError) as failure:
                error = failure
                self._report_error(failure)
                # Loading a large cache is slow, and must not take most of the time.
                self._stop.wait(max(RETRY_SECONDS, 4 * (time.monotonic() - began)))

    def _load(self) -> None:
        self._cache.load()
        self._slices.on_load()
        self._policy.reconcile()
        index = self._index
        log.info("found %d items of videos, and %d others", index.items, index.other_items)

    def _step(self) -> bool:
        """Do a bounded amount of each kind of work. Return True if more is waiting."""
        if self._cache.changes_unknown():
            self._load()
        self._note_arrivals()
        for _ in range(self._decisions.qsize()):
            self._apply(self._decisions.get())
        now = time.time()
        # What is queued now may admit what would be removed.
        is_ready = self._worker.is_ready() and self._decisions.empty()
        has_backlog = self._purger.step(self._site.sees_files or self._log.is_read)
        if is_ready and self._removes:
            self._worker.remove(self._policy.removals(now))
            has_backlog |= self._policy.has_backlog
        elif is_ready and self._policy.may_act(now):
            has_backlog |= self._worker.keep_wanted(self._mirror, self._changed)
        self._report(now)
        return has_backlog or self._log.has_backlog or not self._decisions.empty()

    def _note_arrivals(self) -> None:
        old, new = self._log.read()
        if self._downloads:
            self._profile.learn([request for request in old + new if request.agent != AGENT])
        if self._site.max_sizes and self._removes:
            self._note_hits(new)
        self._misses += sum(request.cache_status == MISS for request in new)
        new += [self._prefetched.popleft() for _ in range(len(self._prefetched))]
        for item in self._cache.arrivals(old, new):
            self._policy.on_store(item)
            self._slices.on_store(item)
            self._purger.on_store(item)
        self._log.answer(self._slices.statuses_of)
        self._purger.on_requests(new)

    def _note_hits(self, served: list[ServedRequest]) -> None:
        now, slice_bytes = time.time(), self._site.slice_bytes
        for request in served:
            # The logged cache status is that of the first slice only.
            is_one_miss = request.cache_status == MISS and len(request.slices(slice_bytes)) < 2
            if not is_one_miss and request.status < 400:
                video, parts = self._site.parts_of(request)
                if not request.key:  # then a playlist may be whole, though the rest is sliced
                    parts.append(parts[0].rpartition("@")[0])
                for part in filter(None, parts) if video else ():
                    self._policy.on_hit(video or "", part, now)

    def _apply(self, decision: Message | None) -> None:
        if decision is None:
            self._policy.on_caught_up()
            self._changed.update(() if self._removes else self._mirror.videos)
        elif isinstance(decision, SuspendMessage):
            self._policy.on_suspension(decision)
        else:
            update, self._misses = self._consumer.apply(decision), 0
            if isinstance(decision, Contents) and decision.part != decision.parts:
                return
            if self._policy.caught_up and not self._removes:
                self._changed.update(update.admit, update.evict, decision.stretches)
            for video in update.evict:
                self._prefetcher.cancel(video)
            wanted = self._policy.on_decision(isinstance(decision, Change), update, time.time())
            for video in wanted if self._downloads else ():
                self._prefetcher.add(video)

    def _report(self, now: float) -> None:
        status, index, policy = self._status, self._index, self._policy
        pause = fault = policy.fault(now)
        # A quiet edge gets few decisions. Silence is an error only once misses pile up.
        misses = policy.overdue(now) if self._removes else self._misses
        if fault and policy.in_step and misses < BATCH:
            fault = None
        if suspension := policy.suspension(now):
            pause = f"the job asks so until {time_text(suspension.until)}: {suspension.reason!r}"
        if pause != self._pause:
            if pause:
                log.log(
                    logging.WARNING if suspension else logging.INFO, "removing nothing: %s", pause
                )
            else:
                log.info("obeying the job as of change %d", self._mirror.seq)
        self._pause = pause
        status.error = self._log.error or self._worker.error or (None if suspension else fault)
        status.removing, status.suspended = not (pause or self._worker.error), bool(suspension)
        status.stored_bytes, status.stored_items = index.bytes, index.items
        status.other_items, status.decided_at = index.other_items, policy.decided_at
        status.updated = time.monotonic()
        status.steps += 1
        if not (policy.has_backlog and status.removing):
            status.caught_up_at = status.updated

    def _report_error(self, error: Exception) -> None:
        status = self._status
        text = (
            f"{self._agent_dir.index}: {error}" if isinstance(error, sqlite3.Error) else str(error)
        )
        if text != status.error:
            log.warning("removing nothing until this is fixed: %s", text)
        status.error, status.removing, status.updated = text, False, time.monotonic()
        status.disk_errors += 1

    def _commit(self) -> None:
        if (position := self._log.position) and position != self._index.note("log"):
            self._index.set_note("log", position)
        self._index.commit()
        self._status.backlog_bytes = self._policy.backlog_bytes(time.time())
        self._commit_at = time.monotonic() + COMMIT_SECONDS

    def _follow(self) -> None:
        """Queue the edge's messages, and one None when the history has been read."""
        caught_up = False
        for item in self._consumer.messages():
            if self._stop.is_set():
                return
            if item:
                self._decisions.put(item[1])
            elif not caught_up:
                caught_up = True
                self._decisions.put(None)

    def _warm(self, video: str) -> None:
        site = self._site
        warmer = CacheWarmer(
            video,
            site.prefetch_address,
            site.paths,
            self._profile,
            self._status,
            site.settings.min_uses,
        )
        try:
            warmer.run()
        finally:
            self._prefetched.extend(warmer.served)

    def _start(self, work: Callable[[], object]) -> threading.Thread:
        """Run `work` in a thread whose failure ends the agent."""

        def guarded() -> None:
            try:
                work()
            except Exception as error:
                self._failures.append(error)
                self._stop.set()

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread
