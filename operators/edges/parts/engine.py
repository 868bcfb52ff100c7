"""The engine for parts: a request is for one segment or slice, and a video is held in part."""

import numpy as np

from operators.edges.cache_model.sampled import MeteredFetches
from operators.edges.engine import Engine, Holdings
from operators.edges.output.decisions import REACH_PERCENTS
from operators.edges.parts import admission, bounds, contents, loop, ranking, stretches
from operators.edges.parts.storage import PartStorage
from operators.edges.parts.tables import (
    FOLLOW_SECONDS,
    REACH_ROWS,
    PartArrays,
    PartEdge,
    PartGroup,
    PartVideo,
)
from operators.edges.storage import EdgeStorage
from operators.edges.tables import Change, ChangeList, EdgeEvents
from operators.model.arrays import Flags, Floats, Ints, Records
from operators.settings import CacheSettings, ModelSettings
from operators.stream.record import NONE
from operators.stream.updates import Fetches


class PartEngine(Engine[PartEdge, PartVideo]):
    """Under --partial it wants some stretches of a video, and under --parts all of it or none."""

    STORED = ("tables", "longest_gap")

    def __init__(self, model: ModelSettings, cache: CacheSettings) -> None:
        self._partial, self._viewing_gap = cache.partial, model.viewing_gap
        reach = {name: np.zeros((rows, 2), np.float32) for name, rows in REACH_ROWS.items()}
        furthest = {"furthest": np.full(len(REACH_PERCENTS) + 1, NONE)} if cache.partial else {}
        self.storage = EdgeStorage(model, cache, PartEdge, PartVideo, reach, furthest)
        self.tables = PartStorage(self.storage.edges, self.storage.videos, cache.partial)
        self.renditions, self.admits_misses = self.tables.renditions, True
        self.longest_gap = model.viewing_gap  # viewings opened before a restart keep their gap
        self._changes_by_fetches = 0  # of this step

    def resume(self, changed: Flags, now: float) -> None:
        self.longest_gap = max(self.longest_gap, self._viewing_gap)
        videos = self.storage.videos.records
        if len(self.tables.stretches) and not self._partial:
            contents.merge_stretches(*self._arrays())
            self.tables.forget_stretches(np.zeros(len(videos), np.bool_))
            videos["least_reach"], changed[:] = np.inf, True
            self.storage.edges.records["cutoff"] = 0
        for name in ("yielded", "shortfall", "compared", "lead", "live_share"):
            self.storage.edges.records[name][changed] = 0
        if len(changed):  # a new job has no edges, and need not wait for this code to compile
            self.review(np.flatnonzero(changed), now, reload=True)
            self._flush_decisions(np.empty(0, np.int64), np.flatnonzero(changed), now)

    def process(self, events: EdgeEvents, fetches: Fetches, chosen: Ints, more: Ints) -> None:
        assert isinstance(fetches, MeteredFetches)
        asked = self.tables.look_up(fetches, chosen, self.storage.rules.default_size)
        candidates = self.storage.edges.records["candidates"]
        self.storage.begin_step(
            events, np.diff(asked.bounds) + np.diff(events.bounds) + candidates + more
        )
        done = np.zeros((len(candidates), 2), np.int64)
        while not loop.process(*self._arrays_with_room(), events, asked, done):
            pass
        self._changes_by_fetches = len(self.storage.pending_changes)

    def end_step(self, repinned: Ints, now: float) -> None:
        videos, later = self.storage.videos.records, self._changes_by_fetches
        rows = np.append(repinned, self.storage.pending_changes["row"][later:])
        edges = videos["edge"][rows].astype(np.int64)
        self._flush_decisions(rows[videos["place"][rows] != NONE], edges, now)

    def review(self, edges: Ints, now: float, reload: bool = False) -> None:
        ranking.review(*self._arrays(), edges, now, reload)

    def priorities(self, rows: Ints, now: float) -> Floats:
        ranks = np.empty(len(rows))
        ranking.priorities(self.storage.arrays, rows, now, ranks)
        return ranks

    def candidate_priorities(self, rows: Ints, now: float) -> Floats:
        ranking.update_reaches(*self._arrays(), rows)
        return self.priorities(rows, now)

    def rough_priorities(self, edge: int) -> Floats:
        if not self._partial:
            return super().rough_priorities(edge)
        videos, rows = self.storage.videos.records, self.storage.held(edge)
        return videos["expected"][rows] * videos["reach"][rows]  # a key is of the weakest stretch

    def fetch_ahead(
        self, edge: int, rows: Ints, ranks: Floats, most: int, margin: float, now: float
    ) -> int:
        if margin:  # a video with no parts yet would fit however weak it is
            wins = ranks > self.cutoff(edge) + margin
            rows, ranks = rows[wins], ranks[wins]
        return admission.fetch_ahead(*self._arrays(), edge, rows, ranks, most, now)

    def reserve(self, rows: Ints, sizes: Ints) -> None:
        edges, videos = self.storage.edges.records, self.storage.videos.records
        lacking = np.maximum(sizes - videos["size"][rows], 0)
        np.add.at(edges["pinned_room"], videos["edge"][rows], lacking - videos["pinned_room"][rows])
        videos["pinned_room"][rows] = lacking

    def rekey(self, rows: Ints, now: float) -> None:
        ranking.rekey_all(self.storage.arrays, rows, now)

    def holdings(self, rows: Ints, now: float) -> Holdings:
        size, held_bytes, held_parts = np.empty((3, len(rows)), np.int64)
        worth, reach = np.empty(len(rows)), None
        ranking.describe(self.storage.arrays, rows, now, size, held_bytes, held_parts, worth)
        if self._partial:
            reach = self.storage.videos.vectors("furthest").take(rows, axis=0)[:, :-1]
        return Holdings(size, held_bytes, held_parts, worth, reach)

    def bounds(self, rows: Ints) -> Records | None:
        if not self._partial:
            return None
        room = np.empty(len(self.tables.stretches), Change.array(0).dtype)
        changes = ChangeList(room, np.zeros(1, np.int64))
        bounds.write_all(self.storage.videos.records, self.tables.open(), rows, changes)
        return changes.filled

    def before_tick(self, rows: Ints, now: float) -> None:
        if self._partial:
            shares, sums = np.array(REACH_PERCENTS) / 100, np.zeros(REACH_ROWS["stretch_reach"])
            furthest = self.storage.videos.vectors("furthest")
            stretches.update_furthest(*self._arrays(), rows, now, shares, sums, furthest)

    def after_tick(self, rows: Ints, now: float) -> None:
        loop.mark_under_way(self.storage.arrays, rows, now)

    def forget_keys(self, before: float) -> None:
        contents.forget_keys(*self._arrays(), before)

    def needed(self, now: float) -> Flags:
        """Mark the videos that are held, have parts on the disk, or may have a viewer."""
        videos, may_go_on = self.storage.videos.records, max(self.longest_gap, FOLLOW_SECONDS) + 1
        is_recent = videos["fetched_at"] >= now - may_go_on
        return is_recent | (videos["place"] != NONE) | self.tables.videos_in_use()

    def keep_videos(self, wanted: Flags) -> Ints:
        self.tables.keep_videos(wanted)
        new_rows = self.storage.keep_videos(wanted)
        self.tables.renumber(new_rows)
        return new_rows

    def sweep_at_tick(self, now: float) -> None:
        if self.tables.has_many_stretches():
            self.tables.forget_stretches(self.needed(now))

    def sweep(self, now: float) -> None:
        self.tables.sweep(now)

    def _flush_decisions(self, rows: Ints, edges: Ints, now: float) -> None:
        admission.flush_decisions(*self._arrays_with_room(), rows, edges, now)

    def _arrays(self) -> tuple[PartGroup, PartArrays]:
        return self.storage.arrays, self.tables.open()

    def _arrays_with_room(self) -> tuple[PartGroup, PartArrays]:
        most = loop.most_changes(len(self.storage.videos), len(self.tables.stretches))
        self.storage.reserve_changes(most + 1024)
        return self._arrays()
