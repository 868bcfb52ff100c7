"""The engine for whole videos: a request is a viewing, and a video is held or not."""

import numpy as np

from operators.edges.engine import Engine, Holdings
from operators.edges.storage import EdgeStorage
from operators.edges.tables import EdgeEvents
from operators.edges.whole import ranking
from operators.edges.whole.hit_counter import HitCounter
from operators.edges.whole.tables import WholeEdge, WholeVideo
from operators.model.arrays import Flags, Floats, Ints, Records
from operators.settings import CacheSettings, ModelSettings
from operators.stream.record import NONE, Named
from operators.stream.table import NamedTable
from operators.stream.updates import Fetches


class WholeEngine(Engine[WholeEdge, WholeVideo]):
    STORED = ("hit_counter",)

    def __init__(self, model: ModelSettings, cache: CacheSettings) -> None:
        self.storage = EdgeStorage(model, cache, WholeEdge, WholeVideo)
        self.renditions, self.admits_misses = NamedTable(Named), model.pooled
        self.hit_counter = HitCounter(prefetches=cache.prefetch_budget > 0)

    def resume(self, changed: Flags, now: float) -> None:
        edges, videos = self.storage.edges.records, self.storage.videos.records
        videos["is_awaited"] &= edges["min_uses"][videos["edge"]] > 1
        self.hit_counter.resume(self.storage.arrays)
        self.review(np.flatnonzero(changed), now, reload=True)

    def process(self, events: EdgeEvents, fetches: Fetches, chosen: Ints, more: Ints) -> None:
        group = self.storage.begin_step(events, np.diff(events.bounds) + more)
        ranking.process(group, events, self.admits_misses)

    def count_hits(self, events: EdgeEvents, decided: Records, now: float) -> None:
        self.hit_counter.count(self.storage.arrays, events, decided, now)

    def review(self, edges: Ints, now: float, reload: bool = False) -> None:
        ranking.review(self.storage.arrays, edges, now, reload)

    def priorities(self, rows: Ints, now: float) -> Floats:
        ranks = np.empty(len(rows))
        ranking.priorities(self.storage.arrays, rows, now, ranks)
        return ranks

    def fetch_ahead(
        self, edge: int, rows: Ints, ranks: Floats, most: int, margin: float, now: float
    ) -> int:
        return ranking.fetch_ahead(self.storage.arrays, edge, rows, ranks, most, margin, now)

    def reserve(self, rows: Ints, sizes: Ints) -> None:
        videos = self.storage.videos.records
        is_unknown = (videos["size"][rows] == 0) & (videos["place"][rows] == NONE)
        videos["size"][rows[is_unknown]] = sizes[is_unknown]

    def rekey(self, rows: Ints, now: float) -> None:
        ranking.rekey(self.storage.arrays, rows)

    def holdings(self, rows: Ints, now: float) -> Holdings:
        size = self.storage.videos.records["size"][rows]
        return Holdings(np.where(size, size, self.storage.rules.default_size))

    def after_tick(self, rows: Ints, now: float) -> None:
        ranking.charge_other_writes(self.storage.arrays)

    def needed(self, now: float) -> Flags:
        needed = self.storage.videos.records["serving"].copy()
        needed[self.hit_counter.pending["row"]] = True
        return needed

    def irreplaceable(self) -> Flags:
        return self.storage.videos.records["keeps_size"]

    def keep_videos(self, wanted: Flags) -> Ints:
        new_rows = self.storage.keep_videos(wanted)
        self.hit_counter.renumber(new_rows)
        return new_rows
