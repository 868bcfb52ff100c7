"""Checks of nginx's side of the setup."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.common.units import counted, size_text
from pipeline.edge.agent.backend import Check
from pipeline.edge.agent.index import CacheIndex
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.backends.nginx.control import ControlClient
from pipeline.edge.backends.nginx.key_checks import of_keys
from pipeline.edge.backends.nginx.lru_guard import zone_megabytes
from pipeline.edge.backends.nginx.zones import Zone, with_printed_sizes

if TYPE_CHECKING:
    from pipeline.edge.backends.nginx.site import NginxSite

WATCHES = Path("/proc/sys/fs/inotify/max_user_watches")


def of_control(site: "NginxSite") -> Check:
    port = site.settings.removal_port
    with contextlib.closing(ControlClient(port, site.agent_dir)) as control:
        try:
            control.connection_number()
        except OSError as error:
            return Check(
                "FIX", "nginx", f"{error}. Are our lines loaded? `hrs setup --apply` adds them"
            )
    if not control.is_current:
        return Check("FIX", "nginx", "its lines are an earlier version's: print them again")
    if control.min_uses != (uses := site.settings.min_uses):
        advice = "run `hrs setup --apply`, or print them again"
        text = f"its lines are for --min-uses {control.min_uses}, not {uses}"
        return Check("FIX", "nginx", f"{text}: {advice}")
    return Check("ok", "nginx", f"takes removals on 127.0.0.1:{port}")


def of_cache(
    site: "NginxSite", index: CacheIndex, requests: list[ServedRequest]
) -> Iterator[Check]:
    if site.settings.min_uses > 1 and requests and not requests[-1].key:
        advice = "run `hrs setup --apply`, or add the printed `set $hrs_cache_key` line"
        yield Check("FIX", "log", f"--min-uses needs each request's cache key in the log: {advice}")
    yield from of_keys(site, index, requests)
    for zone in site.zones:
        yield from _disk(site, zone, index)
        if site.settings.write_budget and zone.min_uses == 1:
            yield _writes(site, zone)
    yield _watches(site, index)


def _disk(site: "NginxSite", zone: Zone, index: CacheIndex) -> Iterator[Check]:
    disk = os.statvfs(zone.folder)
    files, used = index.files[zone.number], index.used[zone.number]
    room = used + disk.f_bavail * disk.f_frsize
    if zone.max_size:
        text = f"{zone.folder} holds {size_text(used)} of {size_text(zone.max_size)}"
        if zone.max_size > room:
            yield Check("FIX", "size", f"{text}, but its disk has room for {size_text(room)}")
        elif used > 1.1 * zone.max_size:
            yield Check("FIX", "size", f"{text}: --max-size must be nginx's max_size")
        else:
            yield Check("ok", "size", text)
    # Estimate the files of a full cache, from the mean size of those that are there.
    mean_size = used / files if files >= 100 else site.slice_bytes or 1 << 20
    expected = max(files, int(zone.max_size / mean_size) if zone.max_size else 0)
    megabytes = zone_megabytes(expected, zone.min_uses)
    need = f"{megabytes}m for about {counted(expected, 'file')} and the keys that have none"
    memory = with_printed_sizes(zone).memory if site.settings.origin else zone.memory
    if memory is None:
        advice = f"To have it checked, give --cache-zone {zone.name}:SIZE"
        yield Check("?", "keys_zone", f"{zone.name} needs {need}. {advice}")
    else:
        text = f"{zone.name} has {memory / (1 << 20):g}m, and needs {need}"
        yield Check("ok" if memory >= megabytes << 20 else "FIX", "keys_zone", text)
    if disk.f_files:  # some file systems make inodes as they go
        text = f"{disk.f_favail:,} are free, and a full cache needs about {expected - files:,} more"
        yield Check("ok" if disk.f_favail > expected - files else "FIX", "inodes", text)


def _watches(site: "NginxSite", index: CacheIndex) -> Check:
    """The agent watches every folder that `levels` can make."""
    needed = 0
    for zone in site.zones:
        name = next((item.name for item in index.after(zone.number, "", 1)), "0/00/")
        widths = [len(level) for level in name.split("/")[:-1]]
        needed += sum(16 ** sum(widths[:depth]) for depth in range(len(widths) + 1))
    try:
        limit = int(WATCHES.read_text())
    except OSError as error:
        return Check("?", "watches", f"cannot read {WATCHES}: {error.strerror}")
    text = f"up to {needed:,} folders, and fs.inotify.max_user_watches is {limit:,}"
    return Check("ok" if needed < limit else "FIX", "watches", text)


def _writes(site: "NginxSite", zone: Zone) -> Check:
    kind, options = _mount_of(zone.folder)
    if kind == "ext4" and "noauto_da_alloc" not in options:
        text = "ext4 writes a repeated miss at once: mount it with noauto_da_alloc"
        return Check("FIX", "writes", f"--write-budget saves less on {zone.folder}, as {text}")
    if kind not in ("ext4", "xfs"):
        return Check("?", "writes", f"--write-budget is not known to save writes on {kind}")
    seconds = site.rules().writeback_seconds
    return Check(
        "ok", "writes", f"unwanted misses go before the kernel writes them, at {seconds:g} s"
    )


def _mount_of(folder: Path) -> tuple[str, list[str]]:
    """Return the type and the options of a folder's file system."""
    device = folder.stat().st_dev
    for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        fields = line.split(" ")
        if fields[2] == f"{os.major(device)}:{os.minor(device)}":
            return fields[-3], fields[-1].split(",")
    return "this file system", []
