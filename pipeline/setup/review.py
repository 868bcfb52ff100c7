"""What a configuration's caches are like, and what in it would keep us from saving anything."""

import re
from collections.abc import Iterator, Sequence

from pipeline.common.units import duration_text, size_text
from pipeline.edge.agent.backend import Check
from pipeline.setup.survey import PATH_VARIABLES, CachePath, CachingBlock, variables_in

DAY = 86_400
PER_VIEWER = re.compile(
    r"(?:binary_)?remote_addr|http_(?:cookie|user_agent|x_forwarded_for)|request_id"
    r"|(?:cookie|arg)_\w*(?:token|sess|sig|auth|expir|hmac|md5|jwt|sid)\w*",
    re.IGNORECASE,
)
# nginx's own variables that hold no path. Any other may have been given one by `set` or `map`.
NO_PATH = re.compile(
    r"scheme|(?:proxy_)?(?:host|port)|server_\w+|request_method|(?:is_)?args|query_string"
    r"|slice_range|(?:arg|http|cookie)_\w+"
)


def of_zone(zone: CachePath) -> Iterator[Check]:
    most, place = zone.size("max_size"), zone.directive.place
    size = f"up to {size_text(most)}" if most else "files, with no limit,"
    yield Check("ok", "zone", f"{zone.name} keeps {size} in {zone.folder} ({place})")
    if not most:
        advice = "so we take its size from the free space. Give it a max_size"
        yield Check("?", "zone", f"{zone.name} may fill its disk, {advice}")
    if zone.inactive_seconds < DAY:
        yield Check(
            "?",
            "inactive",
            f"nginx drops a file of {zone.name} after {duration_text(zone.inactive_seconds)} with "
            f"no request, wanted or not. For the whole saving, set inactive=30d at {place}",
        )


def of_blocks(blocks: Sequence[CachingBlock]) -> Iterator[Check]:
    for block in blocks:
        key = block.block.value("proxy_cache_key", "nginx's default")
        size = block.slice_bytes
        stored = f"slices of {size / 1024:,g} KiB" if size else "whole files"
        uses = f" at use {block.min_uses}" if block.min_uses > 1 else ""
        zones = " or ".join(block.zones)
        yield Check("ok", "location", f"{block} stores {stored} in {zones}{uses}; key: {key}")
        for problem in _problems(block) if block.may_serve_video else ():
            yield Check("FIX", "location", f"{block}: {problem}")


def _problems(block: CachingBlock) -> Iterator[str]:
    names, settings = variables_in(block.key), block.block
    are_known = all(NO_PATH.fullmatch(name) or name in PATH_VARIABLES for name in names)
    headers = {
        h.args[0].lower(): "".join(h.args[1:]) for h in settings.inherited("proxy_set_header")
    }
    if all(map(NO_PATH.fullmatch, names)):
        yield "its key has no path, so files cannot be told by video: put $uri in proxy_cache_key"
    for name in filter(PER_VIEWER.fullmatch, names):
        yield f"with ${name} in proxy_cache_key, viewers share no file: take it out"
    if block.slice_bytes and are_known and "slice_range" not in names:
        yield "its slices overwrite each other: add $slice_range to proxy_cache_key"
    if "http_range" in names and not headers.get("range"):
        yield (
            "it stores the whole file again for each range. Take $http_range out of "
            "proxy_cache_key, or add: proxy_set_header Range $http_range"
        )
    if settings.value("proxy_buffering", "on") == "off":
        yield "nginx caches nothing under `proxy_buffering off`: switch it on"
    if block.slice_bytes and settings.value("log_subrequest", "off") == "on":
        yield "`log_subrequest on` logs each slice as a request, so they count twice: switch it off"
