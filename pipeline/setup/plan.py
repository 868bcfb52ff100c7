"""Works out what every file should hold, and changes nothing."""

import re
import socket
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.common.settings import build
from pipeline.common.units import counted
from pipeline.edge.agent.backend import Check
from pipeline.edge.backends.nginx.site import NginxSite
from pipeline.edge.settings import EdgeSettings
from pipeline.errors import HrsError
from pipeline.setup import host, layout
from pipeline.setup.edits import edited
from pipeline.setup.nginx_lines import own_files
from pipeline.setup.sample import Sample, Sampler
from pipeline.setup.server import Server
from pipeline.setup.settings_file import SettingsFile, Value, listen_address, of_zones
from pipeline.setup.survey import CachePath, CachingBlock
from pipeline.traces.settings import TraceSettings
from pipeline.urls.part_names import ANY
from pipeline.urls.video_paths import VideoPaths

VIDEO_WORDS = re.compile(r"video|vod|hls|dash|media|movie|stream|segment|mp4|m4s|\bts\b", re.I)
KEPT = ("edge", "brokers", "removal_port")  # from an earlier run, unless they are given again
USUAL_VARY = ("origin", "accept-encoding")


@dataclass(frozen=True)
class Plan:
    site: NginxSite
    values: Mapping[str, Any]  # all the settings
    account: host.Account
    findings: list[Check]
    settings_text: str
    included: dict[Path, str]  # our files for nginx
    edited: dict[Path, str]  # the operator's
    is_applied: bool  # they have the edits of an earlier run
    drop_ins: dict[Path, str]


def make_plan(server: Server, places: host.Places, flags: Mapping[str, Value]) -> Plan:
    _refuse_unusable(server)
    file = SettingsFile(places.settings)
    for key in flags.keys() & file.own.keys():
        if flags[key] != file.own[key]:
            raise HrsError(f"{places.settings} sets {key} below our block: change it there")
    sampler = Sampler(server.survey, server.nginx.prefix, server.default_log, places.log)
    zones, sample, findings = _choose_zones(server, sampler, file, {**file.own, **flags})
    values = _settings(server, places, zones, sample, file, flags)
    if "downloads" in values:
        findings.append(Check("?", "prefetch", "off, as no server takes plain HTTP"))
    merged = values | file.own
    site = NginxSite(
        build(EdgeSettings, merged, places.settings), build(TraceSettings, merged, places.settings)
    )
    edits = server.edits(zones, site.access_log)
    account = host.workers_account(server.survey.root, server.nginx)
    findings = [*server.review(zones, edits), *findings, *_describe(site.paths, sample)]
    findings += [Check("?", "sample", note) for note in dict.fromkeys(sampler.notes)]
    findings += server.compare(zones, site)
    findings.append(Check("ok", "user", f"nginx's workers run as {account.name}, and so will we"))
    findings += host.of_selinux(site.settings.removal_port, site.access_log, site.agent_dir)
    writable = [*(zone.folder for zone in site.zones), site.agent_dir]
    sources, by_file = server.configuration.sources, edits.by_file(places.includes)
    return Plan(
        site,
        merged,
        account,
        findings,
        file.with_block(values),
        dict(zip(places.includes, own_files(site, list(edits.by_block)), strict=True)),
        {path: edited(source.text, by_file[path]) for path, source in sources.items()},
        any(source.insertions for source in sources.values()),
        dict.fromkeys(places.drop_ins, host.drop_in(account, writable)),
    )


def _settings(
    server: Server,
    places: host.Places,
    zones: Sequence[CachePath],
    sample: Sample,
    file: SettingsFile,
    flags: Mapping[str, Value],
) -> dict[str, Value]:
    blocks = server.blocks_on(zones)
    values: dict[str, Value] = {
        "nginx_conf": str(server.nginx.conf),
        "edge": socket.gethostname(),
        **{key: file.earlier[key] for key in KEPT if key in file.earlier},
        **flags,
        "store": "proxy-cache",
        "access_log": str(places.log),
        **of_zones(zones, blocks, file.earlier),
        "partial": True,
        "part_query": [ANY],  # the log has the key, so a query is only what the key has of it
    }
    values |= {"send_log": True} if values.get("brokers") else {"state": str(places.state)}
    if places.agent_dir:
        values["agent_dir"] = str(places.agent_dir)
    if address := listen_address(blocks):
        values["listen"] = address
    else:
        values["downloads"] = 0
    if extra := sorted(sample.vary - {*USUAL_VARY}):
        values["vary_headers"] = [*USUAL_VARY, *extra]
    if not {"video_pattern", "video_paths"} & {*file.own}:
        values |= _layout(sample, blocks, file.earlier)
    return values


def _refuse_unusable(server: Server) -> None:
    for found in server.survey.http.own("log_format"):
        if found.args[:1] == ["hrs_requests"]:
            raise HrsError(
                f"{found.place} has the lines that `hrs edge` printed. Remove them and the "
                "access_log lines that use hrs_requests, or go on with them and without `hrs setup`"
            )
    if not server.survey.blocks:
        raise HrsError(
            f"no location of {server.nginx.conf} has both proxy_pass and proxy_cache, so there is "
            "no cache to drive. `hrs edge --store proxy-cache --print-config` prints a new server"
        )


def _choose_zones(
    server: Server, sampler: Sampler, file: SettingsFile, stated: Mapping[str, Any]
) -> tuple[list[CachePath], Sample, list[Check]]:
    """Take the zones that hold video, or if they are empty, seem meant to."""
    used = [zone for zone in server.survey.zones.values() if server.blocks_on([zone])]
    samples = {zone: sampler.sample(zone) for zone in used}
    earlier = {name.partition(":")[0] for name in file.earlier.get("cache_zone", "").split(",")}

    def is_for_video(zone: CachePath) -> bool:
        paths = [fetch.path for fetch in samples[zone].viewed + samples[zone].keyed]
        if paths:
            return any(map(layout.MEDIA.search, paths))
        blocks = server.blocks_on([zone])
        words = " ".join([zone.name, *(arg for block in blocks for arg in block.location.args)])
        return bool(VIDEO_WORDS.search(words)) or any(block.slice_bytes for block in blocks)

    if "cache_zone" in stated:
        zones = server.zones_named(stated["cache_zone"])
    else:
        zones = [zone for zone in used if zone.name in earlier or is_for_video(zone)] or used
    left = ", ".join(zone.name for zone in used if zone not in zones)
    text = f"left to nginx, as not for video: {left}. To choose the zones, give --cache-zone"
    return (
        zones,
        Sample.of([samples[zone] for zone in zones]),
        [Check("?", "zone", text)] * bool(left),
    )


def _layout(
    sample: Sample, blocks: Sequence[CachingBlock], earlier: Mapping[str, Any]
) -> dict[str, Value]:
    prefixes = [block.path_prefix for block in blocks]
    prefixes += filter(None, (block.key_path(block.path_prefix) for block in blocks))
    keyed = {fetch.path for fetch in sample.keyed}
    differ = any(fetch.path not in keyed for fetch in sample.viewed)
    found = layout.find_layout(
        [sample.keyed, sample.viewed][: 1 + differ],
        prefixes,
        any(block.slice_bytes for block in blocks),
    )
    pattern, former = found.video_pattern, earlier.get("video_pattern")
    media = filter(layout.MEDIA.search, keyed)
    # New names for the same videos would make the job forget them.
    if former and layout.groups_alike(former, pattern, media):
        pattern = former
    values: dict[str, Value] = {"video_pattern": pattern}
    if position := found.position_pattern or earlier.get("position_pattern"):
        values["position_pattern"] = position
    if templates := _templates(pattern, sample) or earlier.get("video_paths"):
        values["video_paths"] = templates
    return values


def _templates(pattern: str, sample: Sample) -> list[str]:
    return layout.entry_templates(pattern, (fetch.path for fetch in sample.viewed or sample.keyed))


def _describe(videos: VideoPaths, sample: Sample) -> Iterator[Check]:
    media = sorted({fetch.path for fetch in sample.keyed if layout.MEDIA.search(fetch.path)})
    named = {path: video for path in media if (video := videos.video_of(path))}
    if not named:
        yield Check(
            "?",
            "URLs",
            "neither the logs nor the cache show a video yet, so the usual layouts are assumed. "
            "Run `hrs setup --apply` again once there is traffic",
        )
        return
    kinds = {(path.count("/"), path.rpartition(".")[2]): path for path in named}
    examples = ", and ".join(f"{path} is of {named[path]!r}" for path in list(kinds.values())[:3])
    yield Check("ok", "URLs", f"{counted(len({*named.values()}), 'video')} seen: {examples}")
    if others := [path for path in media if path not in named]:
        yield Check("?", "URLs", f"{others[0]} fits no video, and such files are left to nginx")
