"""Which slices of a response were hits. nginx logs the status of the first only."""

import math
import time
from collections import OrderedDict
from http import HTTPStatus

from operators.records import HIT, MISS, UNSTATED
from pipeline.edge.agent.index import CacheIndex, CacheItem
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.agent.site import Site

MOST_REMEMBERED = 50_000  # of the slices that were stored, and of those that were removed
MOST_UNCLAIMED = 8  # of one slice, which may be removed and stored again before any is logged
CLOCK_SECONDS = 0.01  # by which a file's time and nginx's may differ

PartId = tuple[str, str]  # a video and a part's name


class SliceStatuses:
    """Each slice that is stored came from the origin once, so it is the miss of the first request
    that is logged for it. Any other slice was a hit if it was on the disk during the request.
    """

    def __init__(self, site: Site, index: CacheIndex) -> None:
        self._site, self._index = site, index
        self._unclaimed: OrderedDict[PartId, list[float]] = OrderedDict()  # times of storing
        self._removed: OrderedDict[PartId, tuple[float, float]] = OrderedDict()  # stored, removed
        self._known_from = math.inf  # earlier changes of the disk are unknown
        index.on_delete = self._on_delete

    def on_load(self) -> None:
        if self._site.sees_files:
            self._known_from = time.time()

    def on_store(self, item: CacheItem) -> None:
        if item.sliced and item.video and item.part:
            if self._removed.get((item.video, item.part), (0, 0))[0] == item.stored:
                return  # the same file was read a second time
            times = self._unclaimed.setdefault((item.video, item.part), [])
            times[:] = [*times[-MOST_UNCLAIMED:], item.stored]
            if len(self._unclaimed) > MOST_REMEMBERED:
                self._unclaimed.popitem(last=False)

    def statuses_of(self, request: ServedRequest, is_live: bool) -> str:
        """Return a digit for each slice, or nothing if the log says it all, or no one knows.

        Call for every request in the log's order, once the index has what it stored.
        """
        count = len(request.slices(self._site.slice_bytes))
        if count <= (request.cache_status == HIT) or request.status >= HTTPStatus.BAD_REQUEST:
            return ""
        video, parts = self._site.parts_of(request)
        if not video:
            return ""
        now = time.time()
        began, ended = request.began or now, request.ended or now
        statuses = [self._status((video, part), began, ended) for part in parts]
        is_known = began >= self._known_from and (is_live or request.ended)
        return "".join(map(str, statuses)) if count > 1 and is_known else ""

    def _status(self, part: PartId, began: float, ended: float) -> int:
        if (times := self._unclaimed.get(part)) and times[0] <= ended + CLOCK_SECONDS:
            del times[0]
            return MISS
        stored = self._index.stored_at(*part) or math.inf
        if part in self._removed and self._removed[part][1] >= began:
            stored = min(stored, self._removed[part][0])
        if stored > ended + CLOCK_SECONDS:
            return MISS
        # Another request stored it meanwhile. This one may have waited for that, or come too early.
        is_doubtful = stored >= began - CLOCK_SECONDS and self._site.settings.min_uses > 1
        return UNSTATED if is_doubtful else HIT

    def _on_delete(self, item: CacheItem) -> None:
        if item.sliced and item.video and item.part:
            self._removed[item.video, item.part] = item.stored, time.time()
            self._removed.move_to_end((item.video, item.part))
            if len(self._removed) > MOST_REMEMBERED:
                _, (_, forgotten) = self._removed.popitem(last=False)
                self._known_from = max(self._known_from, forgotten)
