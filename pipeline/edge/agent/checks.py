"""Checks of an edge's setup. `hrs check` and a dry run print them, and the agent warns of FIX."""

import contextlib
import ctypes
import textwrap
import time
from collections.abc import Iterable, Iterator
from typing import Literal

from pipeline.common.text import printable
from pipeline.common.units import counted, duration_text
from pipeline.edge.agent.access_log import last_requests
from pipeline.edge.agent.backend import Check
from pipeline.edge.agent.index import CacheIndex
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.agent.site import Site
from pipeline.edge.decisions import DecisionConsumer, DecisionSource
from pipeline.errors import HrsError

CLOCK_SECONDS = 2  # a decision may be this far ahead of the clock
TIME_ERROR = 5  # adjtimex's answer for a clock that is not synchronised
WIDTH = 100


def screen(checks: Iterable[Check]) -> str:
    def lines(check: Check) -> str:
        head = f"{check.result:<4} {check.subject:<9} "
        return textwrap.fill(
            printable(check.text),
            WIDTH,
            initial_indent=head,
            subsequent_indent=" " * len(head),
            break_on_hyphens=False,
            break_long_words=False,
        )

    return "\n".join(map(lines, checks))


def once(site: Site, source: DecisionSource) -> Iterator[Check]:
    """Make all the checks with an index of their own, so an agent may run meanwhile."""
    with contextlib.ExitStack() as stack:
        if not site.agent_dir.exists():  # it must be the agent's own when that starts
            with contextlib.suppress(OSError):
                site.agent_dir.mkdir(0o711)
                stack.callback(site.agent_dir.rmdir)
        yield from of_connections(site, source)
    with contextlib.ExitStack() as stack:
        index = stack.enter_context(contextlib.closing(CacheIndex(None, "")))
        cache = site.open_cache(index, lambda *_: True, AgentStatus())
        stack.callback(cache.close)
        try:
            cache.load()
        except HrsError as error:
            yield Check("FIX", "cache", str(error))
        else:
            yield from of_cache(site, index)


def of_connections(site: Site, source: DecisionSource) -> Iterator[Check]:
    """Check the decisions, the clock and the cache. A running agent has these in its /health."""
    edge, consumer = site.settings.edge, DecisionConsumer(source, site.settings.edge)
    mirror, is_remote = consumer.mirrors[edge], source.kind == "Kafka"
    # On one server the job starts with the agent, so there is nothing to fix before that.
    unless_local: Literal["FIX", "?"] = "FIX" if is_remote else "?"
    try:
        for _ in consumer.read(until_end=True):
            pass
    except HrsError as error:
        yield Check(unless_local, source.kind, str(error))
    else:
        if mirror.in_step and mirror.time is not None:
            age = duration_text(max(time.time() - mirror.time, 0))
            videos = counted(len(mirror.videos), "video")
            text = f"{source.name} admits {videos} at {edge!r}, as of {age} ago"
            yield Check("ok", source.kind, text)
        else:
            advice = "the job must run, and get this edge's requests" + " (--send-log)" * is_remote
            text = f"{source.name} has no contents for {edge!r} yet: {advice}"
            yield Check(unless_local, source.kind, text)
    if is_remote:
        yield _clock(mirror.time)
    yield from site.connection_checks()


def of_cache(site: Site, index: CacheIndex) -> Iterator[Check]:
    """Check the log and the cache against an index that has just been loaded."""
    check, requests = _log(site)
    yield check
    if not site.max_sizes:
        harm = "what the job does not want is removed even while the cache has room"
        if site.settings.min_uses > 1:
            harm = "the agent must guess when nginx evicts"
        advice = "Give the cache's size, and the job the same --capacity"
        yield Check("FIX", "size", f"without --max-size, {harm}, which costs hits. {advice}")
    yield from site.cache_checks(index, requests)


def _clock(last_decision: float | None) -> Check:
    if last_decision and (ahead := last_decision - time.time()) > CLOCK_SECONDS:
        text = f"the last decision is {duration_text(ahead)} ahead of this machine's clock: run NTP"
        return Check("FIX", "clock", text)
    if ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) in (-1, TIME_ERROR):
        text = "NTP does not keep it, by the kernel's account. It must agree with the job's clock"
        return Check("?", "clock", text)
    return Check("ok", "clock", "kept by NTP")


def _log(site: Site) -> tuple[Check, list[ServedRequest]]:
    """Also return the last requests for videos."""
    path = site.access_log
    try:
        served = [request for request in last_requests(path, site.trace) if request.status < 300]
    except OSError as error:
        return Check("FIX", "log", f"cannot read {path}: {error.strerror}"), []
    if not served:
        return Check("?", "log", f"{path} has no request in the printed format yet"), []
    requests = [request for request in served if site.parts_of(request)[0]]
    last = f"of the last {counted(len(served), 'request')}"
    if not requests:
        example = (served[-1].key or served[-1].target).partition("?")[0][:200]
        flag = "--video-pattern" if site.settings.video_pattern else "--video-paths"
        return Check("FIX", "log", f"none {last} fits {flag}, such as {example!r}"), []
    return Check("ok", "log", f"{len(requests):,} {last} are for videos"), requests
