"""nginx's proxy_cache as a backend. Its items are its files, each of which states its key."""

import contextlib
import itertools
import logging
import os
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING
from urllib.parse import unquote

from hrs_cache import CacheMirror
from pipeline.edge.agent.backend import Outcome, UnremovableError
from pipeline.edge.agent.index import CacheIndex, CacheItem, Wants
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.backends.nginx.control import ControlClient, revoke_tokens
from pipeline.edge.backends.nginx.entries import CacheFileHeader, is_stub, read_entry
from pipeline.edge.backends.nginx.folder import CacheFolder
from pipeline.edge.backends.nginx.lru_guard import LruGuard
from pipeline.edge.backends.nginx.reading import read_all
from pipeline.edge.backends.nginx.tombstones import Tombstones
from pipeline.edge.backends.nginx.variants import Variants, md5
from pipeline.edge.backends.nginx.zones import Zone
from pipeline.errors import HrsError
from pipeline.urls.cache_keys import split_key

if TYPE_CHECKING:
    from pipeline.edge.backends.nginx.admission import Admission
    from pipeline.edge.backends.nginx.site import NginxSite

PROBE = b"hrs-edge-probe"
STUB_BYTES = 2048  # at most, beside its key. A larger one is found when inotify reports it

log = logging.getLogger(__name__)


class _ZoneState:
    def __init__(self, zone: Zone, index: CacheIndex, wants: Wants) -> None:
        self.number, self.folder = zone.number, CacheFolder(zone.folder)
        self.tombstones, self.guard = Tombstones(self.folder), LruGuard(zone, index, wants)
        self.is_probed = False  # a removal in this zone was seen to show in this folder


class NginxCache:
    """Implements `CacheBackend`. Under --dry-run it changes nothing."""

    def __init__(
        self, site: "NginxSite", index: CacheIndex, wants: Wants, status: AgentStatus
    ) -> None:
        self._site, self._index, self._status = site, index, status
        self._zones = [_ZoneState(zone, index, wants) for zone in site.zones]
        if not site.settings.dry_run:  # `hrs check` may run beside the agent
            revoke_tokens(site.agent_dir)
        self._control = ControlClient(site.settings.removal_port, site.agent_dir)
        self._variants = Variants(index.note("variants"))
        self._admission: Admission | None = None
        if site.settings.min_uses > 1:
            from pipeline.edge.backends.nginx import admission  # it loads the log reader

            self._admission = admission.Admission(site, index, self._control, status)
        self._warned_of_key = self._warned_of_config = False

    def changes_unknown(self) -> bool:
        return any(zone.folder.needs_listing for zone in self._zones)

    def load(self) -> None:
        self._index.keep_zones(len(self._zones))
        for zone in self._zones:
            if not zone.folder.root.is_dir():
                raise HrsError(
                    f"--cache-dir: there is no folder {zone.folder.root}. nginx makes the folder "
                    "of its proxy_cache_path when it starts"
                )
            self._index.match(zone.folder.listing(), partial(self._read, zone), zone.number)
            if self._admission:
                zone.guard.start_round()

    def arrivals(self, old: list[ServedRequest], new: list[ServedRequest]) -> Iterator[CacheItem]:
        if sum(self._variants.learn(request.headers) for request in old + new):
            self._index.set_note("variants", self._variants.stored())
        for zone in self._zones:
            changed = zone.folder.changes()
            before = {name: self._index.forget(name, zone.number) for name in changed}
            stored = [name for name, is_stored in changed.items() if is_stored]
            for item in map(CacheItem._make, self._read(zone, stored)):
                del before[item.name]
                if self._admission:
                    self._admission.on_store(item)
                yield item._replace(since=item.stored) if item.video else item
            if vanished := [item for item in before.values() if item]:
                self._status.lost_items += zone.guard.on_vanished(vanished)
        if self._admission:
            self._admission.on_requests(new)
        self._status.alarm = next(filter(None, (zone.guard.alarm() for zone in self._zones)), None)

    def check(self) -> None:
        """Notice zones that nginx has made anew, and prove that removals show in each folder."""
        control, index = self._control, self._index
        number, last_number = control.connection_number(), index.note("connection")
        restarted = number < int(last_number or 0)
        if not control.is_current and not self._warned_of_config:
            self._warned_of_config = True
            log.warning(
                "nginx has the configuration of an earlier version, with which a full keys_zone "
                "drops wanted files: print it again, and reload nginx"
            )
        for zone in self._zones:
            # A reload that resizes a zone also empties it, which only the missing mark shows.
            mark, reset = f"mark {zone.number}", f"reset {zone.number}"
            was_emptied = control.is_current and not control.mark(zone.number) and index.note(mark)
            if restarted or was_emptied:
                zone.tombstones.delete_all()
                if self._admission:
                    self._admission.on_reset()
                    zone.guard.start_round()
            if restarted or was_emptied or last_number is None:  # nginx may have just started
                index.set_note(reset, str(time.time()))
            zone.is_probed &= not restarted
            index.set_note(mark, "set" if control.is_current else "")
            zone.tombstones.avoid_loader(float(index.note(reset) or 0), index.files[zone.number])
        index.set_note("connection", str(number))
        for zone in self._zones:
            if not zone.is_probed:
                self._probe(zone)
            zone.tombstones.guard_inodes()
            zone.guard.judge_losses(partial(self._was_deleted_by_hand, zone))
        if self._admission and (fault := self._admission.fault()):
            raise OSError(fault)

    def remove(self, items: list[CacheItem], at_any_cost: bool = False) -> Iterator[Outcome]:
        for zone in self._zones:
            if own := [item for item in items if item.zone == zone.number]:
                zone.tombstones.guard_inodes()
                yield from self._remove(zone, own, at_any_cost)
                zone.guard.on_removals(len(own))
                self._refresh(zone)

    def fetched_at(self, item: CacheItem) -> float | None:
        entry = self._entry_of(item)
        return entry and entry.date

    def path_of(self, item: CacheItem) -> str:
        key = item.key or (entry.key if (entry := self._entry_of(item)) else b"")
        return unquote(split_key(key.decode(errors="replace"))[0])

    def keep_wanted(self, mirror: CacheMirror, changed: Iterable[str]) -> bool:
        assert self._admission
        try:
            self._admission.prime(mirror, changed)
        except OSError:
            self._admission.on_reset()
            raise
        stored_bytes, new_keys = self._admission.take_growth()
        rounds = [zone.guard.on_growth(stored_bytes[zone.number], new_keys) for zone in self._zones]
        self._admission.refresh_primed(max(rounds), mirror)
        for zone in self._zones:
            self._refresh(zone)
        return any(zone.guard.has_backlog for zone in self._zones)

    def close(self) -> None:
        for zone in self._zones:
            zone.tombstones.close()
            zone.folder.close()
        self._control.close()

    def _remove(
        self, zone: _ZoneState, items: list[CacheItem], at_any_cost: bool
    ) -> Iterator[Outcome]:
        found: list[tuple[CacheItem, str, CacheFileHeader]] = []
        sources = []
        for item in items:
            if not (entry := read_entry(path := zone.folder.path(item.name))):
                yield item, None
                continue
            try:
                if not is_stub(entry):
                    sources.append(self._variants.source_of(item.name[-32:], entry))
                found.append((item, path, entry))
            except UnremovableError as error:
                if at_any_cost:  # nginx counts its bytes until it drops the key
                    zone.tombstones.replace(path)
                yield item, None if at_any_cost else error
        self._control.stub(zone.number, sources)
        for item, path, old in found:
            with contextlib.suppress(FileNotFoundError):
                new = os.lstat(path)
                if _identity(new) == _identity(old.status) and not is_stub(old):
                    zone.is_probed = False
                    continue
                if new.st_size <= len(old.key) + STUB_BYTES:  # else a viewer's miss came just now
                    zone.tombstones.replace(path)
            yield item, None
        if not zone.is_probed:
            raise _wrong_zone(zone)

    def _entry_of(self, item: CacheItem) -> CacheFileHeader | None:
        return read_entry(self._zones[item.zone].folder.path(item.name))

    def _was_deleted_by_hand(self, zone: _ZoneState, item: CacheItem) -> bool:
        """Tell from whether nginx still takes it for stored. What nginx drops, it forgets."""
        if not item.key or self._control.version < 3:
            return False
        self._control.release(zone.number, [item.key])
        return _replace_if_stub(zone, item.name)

    def _refresh(self, zone: _ZoneState) -> None:
        sources = []
        for item in zone.guard.due() if self._control.is_current else ():
            if item.key:
                sources.append(item.key)
            elif entry := self._entry_of(item):
                with contextlib.suppress(UnremovableError):
                    sources.append(self._variants.source_of(item.name[-32:], entry))
        self._control.refresh(zone.number, sources)
        self._status.refreshed_keys += len(sources)

    def _read(self, zone: _ZoneState, names: Iterable[str]) -> Iterator[tuple]:
        keys = self._site.keys
        for items, stubs, other_key in read_all(zone.folder.root, keys, names, zone.number):
            zone.folder.drain_events()
            for name in () if self._site.settings.dry_run else stubs:  # such as after a crash
                _replace_if_stub(zone, name)
            if other_key is not None and not self._warned_of_key:
                self._warned_of_key = True
                log.warning(
                    "keys that fit no video are left to nginx, such as %r. If that is a video's, "
                    "fix --video-paths or give --key-pattern",
                    other_key.partition(b"?")[0][:200].decode(errors="replace"),
                )
            yield from items

    def _probe(self, zone: _ZoneState) -> None:
        """Remove a key of the agent's own, and find its stub in the folder."""
        self._control.stub(zone.number, [PROBE])
        zone.is_probed = any(_replace_if_stub(zone, name) for name in _places(md5(PROBE).hex()))
        if not zone.is_probed:
            raise _wrong_zone(zone)


def _replace_if_stub(zone: _ZoneState, name: str) -> bool:
    entry = read_entry(path := zone.folder.path(name))
    if found := entry is not None and is_stub(entry):
        zone.tombstones.replace(path)
    return found


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_ino, status.st_mtime_ns


def _wrong_zone(zone: _ZoneState) -> OSError:
    return OSError(
        f"nginx's removals do not show in {zone.folder.root}: --cache-zone and --cache-dir "
        "must be those of one proxy_cache_path, on a disk that is not full"
    )


def _places(digest: str) -> Iterator[str]:
    """Yield where a file would be under each choice of `levels`."""
    for depth in range(4):
        for widths in itertools.product((1, 2), repeat=depth):
            ends = itertools.pairwise(
                itertools.accumulate(widths, lambda at, w: at - w, initial=32)
            )
            yield "".join(f"{digest[start:end]}/" for end, start in ends) + digest
