"""Checks that a request and its cache file are the same part, on the real log and files."""

import re
import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from operators.records import HIT
from pipeline.edge.agent.access_log import TAIL_BYTES
from pipeline.edge.agent.backend import Check
from pipeline.edge.agent.index import CacheIndex, CacheItem
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.backends.nginx.entries import read_entry
from pipeline.edge.prefetch.playlists import PLAYLISTS
from pipeline.traces.access_logs.inference import PART_PARAMETER, infer
from pipeline.traces.access_logs.sample import Fetch
from pipeline.traces.settings import TraceSettings
from pipeline.urls.cache_keys import split_key

if TYPE_CHECKING:
    from pipeline.edge.backends.nginx.site import NginxSite

LEAST_MATCHES = 0.2  # of the last hits, as the cache may have dropped many since
FILES_SAMPLED = 5000
MANY_VALUES = 8  # more than a parameter that chooses a rendition has
MANY_FILES = 20  # more than a prefetch stores
MOST_UNLOGGED = 0.2  # of the files that were stored lately
SETTLED_SECONDS = 1  # after which the request that stored a small file has been logged
TOKEN = re.compile(r"token|sig|expir|md5|hmac|sess|auth|jwt|^(st|e|exp|sid|hdnt.)$", re.IGNORECASE)
LOGGED_TIME = re.compile(rb"\[(\d\d/\w{3}/\d{4}(?::\d\d){3} [+-]\d{4})\]")
TAKE_OUT = "Check tokens before the cache, and take them out of proxy_cache_key"


def of_keys(site: "NginxSite", index: CacheIndex, requests: list[ServedRequest]) -> Iterator[Check]:
    """`requests` are the log's last for videos."""
    requests = [r for r in requests if not r.target.partition("?")[0].endswith(PLAYLISTS)]
    hits = [request for request in requests if request.cache_status == HIT]
    sample = [item for zone in site.zones for item in index.after(zone.number, "", FILES_SAMPLED)]
    sample = [item for item in sample if item.video and not _file_of(item.part).endswith(PLAYLISTS)]
    problem = (
        _misnamed(site, index, requests)
        or _copies(site, index, sample)
        or (len(hits) < len(requests) / 20 and _token_in_path(requests))
        or _unlogged(site, sample, requests)
    )
    if problem:
        yield Check("FIX", "keys", problem)
    elif any(index.of_part(*_first_part(site, request)) for request in requests):
        yield Check("ok", "keys", "the log and the cache's keys give the same videos and parts")
    else:
        yield Check(
            "?", "keys", "the cache has none of the last requests yet, to compare them with"
        )


def _misnamed(site: "NginxSite", index: CacheIndex, requests: list[ServedRequest]) -> str | None:
    """A hit came from a file. A miss need not have one, as min_uses may have kept it out."""
    hits = {_first_part(site, request) for request in requests if request.cache_status == HIT}
    lacks_hits = sum(bool(index.of_part(*part)) for part in hits) < LEAST_MATCHES * len(hits)
    for request in reversed(requests[-200:]):
        video, part = _first_part(site, request)
        for item in () if index.of_part(video, part) else index.of_video(video):
            is_cut_otherwise = not request.key and _is_ranged(item.part) != _is_ranged(part)
            if (lacks_hits or is_cut_otherwise) and _file_of(item.part) == _file_of(part):
                return (
                    f"the log names the part {part!r} of {video!r}, but the keys name parts like "
                    f"{item.part!r}: run `hrs setup`, or fix --slice-size or --part-query"
                )
    videos = [_first_part(site, request)[0] for request in requests]
    should_have = hits or (videos and index.files.total() and site.settings.min_uses == 1)
    if should_have and not any(map(index.has_video, videos)):
        return (
            f"no key has one of the log's videos, such as {videos[-1]!r}: run `hrs setup`, fix "
            "--cache-dir, or give --key-pattern"
        )
    return None


def _copies(site: "NginxSite", index: CacheIndex, sample: list[CacheItem]) -> str | None:
    """Look at files whose parts differ in their queries at most."""
    groups = defaultdict(list)
    for video in list(dict.fromkeys(item.video or "" for item in sample))[:100]:
        for item in index.of_video(video)[-1000:]:
            if not _file_of(item.part).endswith(PLAYLISTS):
                groups[video, re.sub(r"\?.*?(?=@\d+$|$)", "", item.part or "")].append(item)
    values = defaultdict[str, set[str | None]](set)
    for (video, part), items in [group for group in groups.items() if group[1][1:]][:200]:
        keys = {_key_of(site, item) for item in items[:20]} - {""}
        targets = [split_key(key)[0].partition("?") for key in keys]
        if len(paths := sorted({path for path, _, _ in targets})) > 1:
            return (
                f"{paths[0]} and {paths[1]} are both read as {part!r} of {video!r}. If they are "
                "two videos, run `hrs setup --apply` again, or give the id more folders, as in "
                "--video-paths /tv/{video}/{video}/index.m3u8. If one is a token: " + TAKE_OUT
            )
        queries = [dict(_pair(text) for text in query.split("&")) for _, _, query in targets]
        for name in {name for query in queries for name in query}:
            if len(own := {query.get(name) for query in queries}) > 1:
                values[name] |= own
        if len(keys) >= MANY_VALUES and len(set(targets)) == 1:
            return f"{part!r} of {video!r} is stored under {len(keys)} keys or more. {TAKE_OUT}"
    for name, own in sorted(values.items()):
        if TOKEN.search(name) or (len(own) >= MANY_VALUES and not PART_PARAMETER.fullmatch(name)):
            what = f"the parameter {name!r}" if name else "what follows the path"
            return f"one file is stored again for each value of {what}, like a token. {TAKE_OUT}"
    return None


def _token_in_path(requests: list[ServedRequest]) -> str | None:
    targets = (split_key(r.key)[0] if r.key else "" for r in requests)
    sizes = zip(targets, (r.length or r.bytes for r in requests), strict=True)
    fetches = [Fetch(target.partition("?")[0], sent=size) for target, size in sizes if target]
    if len(fetches) >= MANY_FILES and infer(fetches, TraceSettings(), videos=False).has_tokens:
        return f"viewers share no file, as paths like {fetches[-1].path} hold a token. {TAKE_OUT}"
    return None


def _unlogged(
    site: "NginxSite", sample: list[CacheItem], requests: list[ServedRequest]
) -> str | None:
    """Whatever was stored during the log's last lines should be among them."""
    if not (span := _span_of_tail(site.access_log)):
        return None
    recent = {(i.video, _file_of(i.part)): i for i in sample if span[0] < i.stored < span[1]}
    logged = {(video, _file_of(part)) for video, part in (_first_part(site, r) for r in requests)}
    unlogged = [item for file, item in recent.items() if file not in logged]
    if len(unlogged) < max(MANY_FILES, MOST_UNLOGGED * len(recent)):
        return None
    return (
        f"{len(unlogged):,} of {len(recent):,} files that were stored lately are not in the log, "
        f"such as {_key_of(site, unlogged[0]).partition('?')[0]!r}, and would be removed first. "
        f"Every server and location on the zone must write {site.access_log}: run `hrs setup`"
    )


def _span_of_tail(log: Path) -> tuple[float, float] | None:
    """Return the times between which the requests that `last_requests` gave are complete."""
    if not log.is_file():
        return None
    status = log.stat()
    with log.open("rb") as file:
        file.seek(max(status.st_size - TAIL_BYTES, 0))
        found = LOGGED_TIME.search(file.read(TAIL_BYTES))
    if status.st_size and not found:
        return None
    first = status.st_mtime
    if found:
        first = datetime.strptime(found[1].decode(), "%d/%b/%Y:%H:%M:%S %z").timestamp()
    return first + 1, time.time() - SETTLED_SECONDS


def _first_part(site: "NginxSite", request: ServedRequest) -> tuple[str, str]:
    video, parts = site.parts_of(request)
    return video or "", parts[0]


def _key_of(site: "NginxSite", item: CacheItem) -> str:
    entry = read_entry(f"{site.zones[item.zone].folder}/{item.name}")
    return entry.key.decode(errors="replace") if entry else ""


def _file_of(part: str | None) -> str:
    return re.sub(r"\?.*|@\d+$", "", part or "")


def _is_ranged(part: str | None) -> bool:
    return bool(re.search(r"@\d+$", part or ""))


def _pair(text: str) -> tuple[str, str]:
    """A key such as `$uri$arg_token` has values with no name."""
    name, equals, value = text.partition("=")
    return (name, value) if equals and value.strip("=") else ("", text)
