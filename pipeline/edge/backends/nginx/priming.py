"""Under --min-uses: which keys to count up, so that nginx stores a wanted part at its next miss.

nginx stores a miss once its key has had `proxy_cache_min_uses` uses. To *prime* a key is to add
all but one of those. The candidates are the parts that viewers have asked for, and the next few
of each rendition. One is primed when it is wanted and not stored, whichever of these came last.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from http import HTTPStatus
from typing import NamedTuple

import pyarrow as pa

from hrs_cache import CacheMirror
from operators.records import HIT, UNCACHEABLE
from pipeline.edge.agent.index import CacheIndex
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.backends.nginx.renditions import RANGE, Rendition, slice_key
from pipeline.traces.access_logs.position_finder import split_names
from pipeline.urls.cache_keys import KeyParser

AHEAD = 8  # positions. A player that fills its buffer is quicker than the log
MOST_RENDITIONS = 100_000
MOST_PRIMED = 200_000
MOST_MISSES = 10_000  # that wait while the agent may not act

PartId = tuple[str, str]  # a video and a part's name


class Use(NamedTuple):
    """One key that a response was served from."""

    video: str
    part: str
    key: bytes
    may_have_missed: bool
    slice_bytes: int
    ahead: int  # slices, if this is one


class Primer:
    def __init__(
        self, index: CacheIndex, keys: KeyParser, slice_bytes: int, position_pattern: str | None
    ) -> None:
        self._index, self._keys = index, keys
        self._slice_bytes, self._position_pattern = slice_bytes, position_pattern
        self._videos: OrderedDict[str, dict[str, Rendition]] = OrderedDict()  # last used last
        self._renditions = 0
        self._grown: dict[PartId, Rendition] = {}  # by video and rendition
        self._missed: dict[PartId, bytes] = {}
        self._primed: OrderedDict[PartId, bytes] = OrderedDict()  # last counted last
        self._credit = 0.0

    def uses_of(self, request: ServedRequest) -> Iterator[Use]:
        if request.status >= HTTPStatus.BAD_REQUEST or request.cache_status == UNCACHEABLE:
            return
        key, size = request.key.encode(errors="surrogateescape"), request.slice_bytes
        if size is None:
            size = self._slice_bytes if RANGE.search(key) else 0
        starts = request.slices(size) or range(1)
        for start in starts:
            own = slice_key(key, start, size) if size else key
            video, part, _ = self._keys.read(own)
            if not video:
                return
            ahead = max(AHEAD, len(starts))
            if size and request.length:
                ahead = min(ahead, (request.length - 1 - start) // size)
            may_have_missed = request.cache_status != HIT or start != starts[0]
            yield Use(video, part, own, may_have_missed, size, ahead)

    def on_uses(self, uses: list[Use]) -> None:
        if not uses:
            return
        names, positions = split_names(pa.array([use.part for use in uses]), self._position_pattern)
        for use, name, position in zip(uses, names.to_pylist(), positions.tolist(), strict=True):
            self._visit(use, name, position)
            if use.may_have_missed and len(self._missed) < MOST_MISSES:
                self._missed[use.video, use.part] = use.key
        while self._renditions > MOST_RENDITIONS:
            video, renditions = self._videos.popitem(last=False)
            self._renditions -= len(renditions)
            for name in renditions:
                self._grown.pop((video, name), None)

    def on_store(self, video: str, part: str) -> None:
        self._primed.pop((video, part), None)

    def on_reset(self) -> None:
        """Call when nginx may have forgotten what was primed."""
        self._primed.clear()
        for video, renditions in self._videos.items():
            for name, rendition in renditions.items():
                rendition.primed, self._grown[video, name] = [], rendition

    def due(self, mirror: CacheMirror, changed: Iterable[str]) -> tuple[list[bytes], list[bytes]]:
        """Return the keys to prime, and the primed ones that are no longer wanted."""
        for video in changed:
            for name, rendition in self._videos.get(video, {}).items():
                self._grown[video, name] = rendition
        # A miss of a primed key that was not stored shows that nginx has dropped the key.
        wanted = {
            part: key
            for part, key in self._missed.items()
            if mirror.wants(*part) and not self._index.has_part(*part)
        }
        unwanted: list[PartId] = []
        for (video, _), rendition in self._grown.items():
            gained, lost = rendition.restate(rendition.wanted(mirror, video))
            unwanted += [(video, rendition.part_at(position)) for position in lost]
            parts = {position: (video, rendition.part_at(position)) for position in gained}
            if missing := [at for at, part in parts.items() if self._needs_priming(part, mirror)]:
                keys = rendition.keys_at(missing, self._keys)
                wanted.update(zip(map(parts.__getitem__, missing), keys, strict=False))
        self._grown, self._missed = {}, {}
        dropped = [self._primed.pop(part) for part in unwanted if part in self._primed]
        self._primed.update(wanted)
        while len(self._primed) > MOST_PRIMED:
            self._primed.popitem(last=False)
        return list(wanted.values()), dropped

    def to_refresh(self, rounds: float, mirror: CacheMirror) -> list[bytes]:
        """Return the primed keys whose turn has come, as nginx drops unused keys like files."""
        self._credit = min(self._credit + rounds * len(self._primed), len(self._primed))
        keys = []
        for _ in range(int(self._credit)):
            part, key = self._primed.popitem(last=False)
            if mirror.wants(*part):
                keys.append(self._primed.setdefault(part, key))
        self._credit %= 1
        return keys

    def _visit(self, use: Use, name: str, position: int) -> None:
        is_offset = name.endswith(("@*", "*-"))
        if not name or (is_offset and not use.slice_bytes):  # no one can tell the next range
            name, position, ahead, is_offset = use.part, 0, 0, False
        else:
            ahead = use.ahead if is_offset else AHEAD
        renditions = self._videos.setdefault(use.video, {})
        self._videos.move_to_end(use.video)
        if (rendition := renditions.get(name)) is None:
            step = use.slice_bytes if is_offset else 1
            rendition = Rendition(name, use.part, use.key, position, position, step, is_offset)
            renditions[name] = rendition
            self._renditions += 1
        if rendition.visit(position, ahead, use.part, use.key):
            self._grown[use.video, name] = rendition

    def _needs_priming(self, part: PartId, mirror: CacheMirror) -> bool:
        return part not in self._primed and mirror.wants(*part) and not self._index.has_part(*part)
