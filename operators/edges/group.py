"""The ranked caches of one key group's edges: updates in, numbered changes out."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from operators.edges import (
    admission,
    disk,
    held_parts,
    pins,
    ranking,
    refit_window,
    rhythms,
    stretches,
    ticks,
)
from operators.edges.changes import net_changes
from operators.edges.decisions import (
    REACH_PERCENTS,
    ChangeBatch,
    EdgeContents,
    NegativeEvents,
    Tick,
    TopVideos,
)
from operators.edges.hit_counter import HitCounter, count_requests, totals
from operators.edges.part_tables import FOLLOW_SECONDS, PartRequests, PartStorage
from operators.edges.pins import PinList
from operators.edges.prefetch import PrefetchPlanner, hold_the_best
from operators.edges.publishing import Publisher
from operators.edges.refits import Refitter
from operators.edges.storage import EdgeStorage
from operators.edges.tables import FLIP, EdgeArrays, EdgeEvents, EdgeRules
from operators.model.arrays import Flags, Ints
from operators.presets import first_model
from operators.records import EdgeTotals, Refit
from operators.settings import CacheSettings, ModelSettings
from operators.stream.key_groups import grouped
from operators.stream.schedule import DAY, HOUR
from operators.stream.snapshots import Persistent
from operators.stream.table import NONE, pair_keys
from operators.stream.updates import NEGATIVE, SILENCE, Fetches, Pins, Updates
from operators.trained import TrainedModel

Published = ChangeBatch | EdgeContents | Tick | NegativeEvents | Refit

# Videos that nothing needs are dropped once the table has grown by a quarter, and by this many.
SPARE_VIDEOS = 24_576
# `contents` comes early once the changes since the last have named this many times as many videos.
MOVES_PER_CONTENTS = 8
_NO_ROWS: Ints = np.empty(0, np.int64)


class EdgeGroup(Persistent):
    STORED = (
        *("storage", "refitter", "prefetcher", "parts", "score", "pins"),
        *(
            "negative_rows",
            "negative_times",
            "swept_at",
            "swept_length",
            "ranked_by",
            "longest_gap",
        ),
    )

    OPTIONAL = ("pins",)

    def __init__(
        self,
        model: ModelSettings,
        cache: CacheSettings,
        trained: TrainedModel | None,
        timer: Callable[[], float],
        intensities: bool = True,  # whether anyone reads them
    ) -> None:
        self._model, self._cache, self._trained = model, cache, trained
        self._intensities = intensities
        self._prefetches = model.pooled and cache.prefetch_budget > 0
        tick = min(model.tick_hours, cache.prefetch_hours if self._prefetches else math.inf)
        budget = cache.budget
        self._rules = EdgeRules(
            pooled=model.pooled,
            parts=cache.parts,
            partial=cache.partial,
            admits_misses=model.pooled or cache.parts,
            saves_bytes=cache.saves_bytes,
            default_size=cache.default_bytes,
            delay=float(cache.delay),
            tick=float(tick * HOUR),
            refit_window=float(model.refit_hours * HOUR),
            horizon=float(model.horizon),
            longest_horizon=float(model.forget_after),
            rhythms=model.pooled and model.rhythms,
            calibrates=model.pooled and model.calibration,
            has_budget=any(budget),
            share_of_misses=budget.share_of_misses,
            drive_writes=budget.drive_writes,
        )
        self._fetches_ahead = self._prefetches or not self._rules.admits_misses
        first = first_model(model)
        self.storage = EdgeStorage(first, self._rules, model.window_requests)
        self._edges, self._videos = self.storage.edges, self.storage.videos
        self.refitter = Refitter(model, first.weights, self._edges, self.storage.window, timer)
        self.prefetcher = PrefetchPlanner(cache.prefetch_budget)
        self.parts, self.score, self.pins = PartStorage(), HitCounter(cache), PinList()
        self.negative_rows: Ints = np.empty(0, np.int64)  # since their edges' last ticks
        self.negative_times = np.empty(0)
        self.swept_at, self.swept_length = -math.inf, 0
        self.ranked_by = [self._rules.saves_bytes, self._rules.default_size]
        self.longest_gap = model.viewing_gap  # viewings opened before a restart keep their gap
        self.names: list[str] = []  # of the edges, by their numbers

    def resume(self, now: float) -> Iterator[Published]:
        """Call once after a start. Apply changed settings, and publish what each edge holds."""
        self.names, edges = self._edges.names().tolist(), self._edges.records
        before, rules = edges[["capacity", "in_bytes"]].copy(), self._rules
        self._set_capacities(0)
        self.longest_gap = max(self.longest_gap, self._model.viewing_gap)
        ranked_by = [rules.saves_bytes, rules.default_size]
        differs = (edges[["capacity", "in_bytes"]] != before) | (self.ranked_by != ranked_by)
        self.ranked_by, group = ranked_by, self.storage.open()
        if not rules.parts:
            self.score.disk.resume(group)
        if len(self.parts.stretches) and not rules.partial:
            disk.merge_stretches(group, self.parts.open())
            self.parts.forget_stretches(group, np.zeros(len(group.videos), np.bool_))
            group.videos["least_reach"], differs[:] = np.inf, True
        if differs.any():
            for name in ("write_credit", "write_price", "earnings", "usual_cutoff", "cutoff"):
                edges[name][differs] = 0  # their units may have changed
            ranking.reappraise(group, np.flatnonzero(differs), now)
            if rules.parts:
                group = self._conclude(group, _NO_ROWS, np.flatnonzero(differs), now)
            yield from self._publish_changes(group, self._no_events(), now)
        yield from self._publisher(now).contents(np.arange(len(edges)))

    def advance(self, updates: Updates, fetches: Fetches, through: float) -> Iterator[Published]:
        """Apply whole seconds of rows, and every tick up to `through`.

        Rows that are due together are applied in the order given.
        """
        order, later = (np.argsort(rows.due, kind="stable") for rows in (updates, fetches))
        due, fetched = updates.due.take(order), fetches.due.take(later)
        numbers, new = self._edges.add(updates.edge_key.take(order))
        yield from self._add_edges(updates[order[new]])
        rules, edges = self._rules, self._edges.records
        while len(order) or len(later) or self._next_stop() <= through:
            stop = min(self._next_stop(), through)
            count, stop = ticks.note_updates(
                edges, rules.tick, rules.refit_window, numbers, due, stop
            )
            taken = int(np.searchsorted(fetched, stop, side="right"))
            events = self._events(updates, order[:count], numbers[:count])
            asked = None
            if rules.parts:
                asked = self.parts.look_up(fetches, later[:taken], self._videos, edges, rules)
            yield from self._step(events, asked, stop)
            order, due, numbers = order[count:], due[count:], numbers[count:]
            later, fetched = later[taken:], fetched[taken:]

    def pin(self, rows: Pins) -> None:
        """Take note of pins, before `advance` gets to their time."""
        if len(rows):
            self.pins.add(rows)

    def finish(self, now: float) -> Iterator[Published]:
        """Publish the state at the end of the input, leaving all as it is for a later run."""
        publisher = self._publisher(now)
        yield publisher.tick(self.storage.open().changed.filled)
        yield publisher.negative_events(self.negative_rows, self.negative_times)
        yield from publisher.contents(np.arange(len(self.names)))

    def totals(self, now: float) -> list[EdgeTotals]:
        return totals(self._edges.records, self.names, now)

    def top_videos(self, now: float) -> Iterator[TopVideos]:
        return self._publisher(now).top_videos(np.arange(len(self.names)))

    def _next_stop(self) -> float:
        return float(self._edges.records["next_tick"].min(initial=self.pins.next_change()))

    def _add_edges(self, firsts: Updates) -> Iterator[EdgeContents]:
        """Set up the edges that were just added, given the first update of each."""
        if not len(firsts):
            return
        known = len(self.names)
        self._edges.name_rows(known, firsts.edge)
        self.names += firsts.edge.tolist()
        self._set_capacities(known)
        for number, time in enumerate(np.ceil(firsts.due).tolist(), known):
            name = self.names[number]
            if self._trained and name in self._trained.weights:
                self._edges.vectors("weights")[number] = self._trained.weights[name]
                self._edges.records["trained"][number] = self._trained.span
            yield EdgeContents(name, 0, time, firsts.video[:0])

    def _set_capacities(self, first: int) -> None:
        edges = self._edges.records
        for number, name in enumerate(self.names[first:], first):
            edges["capacity"][number], edges["in_bytes"][number] = self._cache.capacity_of(name)

    def _events(self, updates: Updates, order: Ints, numbers: Ints) -> EdgeEvents:
        by_edge, bounds = grouped(numbers, len(self.names))
        u, source = updates, order.take(by_edge)
        # Rows are added in time order, so that sums over them round alike for any batches.
        rows, new = self._videos.add(pair_keys(u.video_key.take(order), u.edge_key.take(order)))
        if len(new):
            self._videos.name_rows(rows[new[0]], u.video.take(order.take(new)))
            self._videos.records["edge"][rows[new[0]] :] = numbers.take(new)
        rows, due = rows.take(by_edge), u.due.take(source)
        kind, count, size = (column.take(source) for column in (u.kind, u.count, u.size))
        if len(negative := np.flatnonzero((kind == NEGATIVE) | (kind == SILENCE))):
            self.negative_rows = np.append(self.negative_rows, rows[negative])
            self.negative_times = np.append(self.negative_times, u.time[source[negative]])
        timing = np.empty(len(rows), np.float32), np.empty(len(rows), np.int8)
        # Most refreshes are for videos that are not held, whose next request brings its own state.
        sparing = self.swept_length > 0 and not self._fetches_ahead  # the table has been crowded
        columns = due, kind, count, size, rows, source, u.state, u.spacing
        return EdgeEvents(bounds, *columns, *timing, sparing)

    def _no_events(self) -> EdgeEvents:
        updates = Updates.none(self._videos.vectors("state").shape[1])
        return self._events(updates, _NO_ROWS, _NO_ROWS)

    def _step(
        self, events: EdgeEvents, asked: PartRequests | None, now: float
    ) -> Iterator[Published]:
        """Apply rows that have no tick between them, and then the ticks that fall at `now`."""
        ticks_now = self._edges.records["next_tick"] == now
        admissions = np.diff((asked or events).bounds)
        pinned = None
        # A tick brings pins to edges that are new, and back to those that had no room for them.
        if self.pins.pins and (ticks_now.any() or self.pins.next_change() == now):
            pinned = self.pins.in_force(self._edges, self._videos, now)
        fetches_ahead = self._fetches_ahead and ticks_now.any()
        if fetches_ahead or pinned is not None:
            admissions += np.bincount(self._videos.records["edge"], minlength=len(self.names))
        group = self.storage.open(admissions)
        window = self.storage.window.open(self._edges, int(events.events.sum()))
        refit_window.observe(group, window, events)
        if asked:
            group = self._process_parts(group, events, asked)
        else:
            ranking.process(group, events)
        count_requests(group, events)
        flips, changed = group.flips.length[0], _NO_ROWS
        if pinned is not None:
            changed = pins.apply(group, pinned, now)
        if fetches_ahead:
            self._fetch_ahead(group, np.flatnonzero(ticks_now), now)
        if asked:
            changed = np.append(changed, group.flips.filled["row"][flips:])
            held = changed[group.videos["place"][changed] != NONE]
            group = self._conclude(group, held, group.videos["edge"][changed].astype(np.int64), now)
        yield from self._publish_changes(group, events, now)
        if ticks_now.any():
            yield from self._tick(group, ticks_now, now)
        if self.parts.is_crowded:
            self.parts.sweep(self.storage.open(), now)

    def _process_parts(
        self, group: EdgeArrays, events: EdgeEvents, asked: PartRequests
    ) -> EdgeArrays:
        done, tables = np.zeros((len(self.names), 2), np.int64), self.parts.open()
        group = self._with_room_for_flips(group)
        while not held_parts.process(group, tables, events, asked, done):
            group = self._with_room_for_flips(group)
        return group

    def _conclude(self, group: EdgeArrays, rows: Ints, edges: Ints, now: float) -> EdgeArrays:
        group = self._with_room_for_flips(group)
        admission.conclude(group, self.parts.open(), rows, edges, now)
        return group

    def _with_room_for_flips(self, group: EdgeArrays) -> EdgeArrays:
        most = held_parts.most_flips(len(group.videos), len(self.parts.stretches))
        return self.storage.with_room_for_flips(group, most + 1024)

    def _fetch_ahead(self, group: EdgeArrays, numbers: Ints, now: float) -> None:
        ranking.review(group, numbers, now)
        if self._prefetches:
            self.prefetcher.round(group, numbers, now)
        else:
            hold_the_best(group, numbers, now)

    def _publish_changes(
        self, group: EdgeArrays, events: EdgeEvents, now: float
    ) -> Iterator[ChangeBatch]:
        decided = FLIP[:0]
        if group.flips.length[0]:
            changes, decided = net_changes(group, self._videos, self.parts.renditions, self.names)
            yield changes
        if not self._rules.parts:
            self.score.count(group, events, decided, now)

    def _tick(self, group: EdgeArrays, ticks_now: Flags, now: float) -> Iterator[Published]:
        edges, numbers = group.edges, np.flatnonzero(ticks_now)
        refitted = numbers[edges["next_refit"][numbers] <= now]
        ticks.tick(group, numbers, now)
        if self._rules.rhythms:
            rhythms.fit_if_due(group, now)
        if self._model.pooled:
            self.refitter.thin_samples(numbers, now)
            if len(refitted):
                yield from self.refitter.refit(refitted, now)
                ranking.reappraise(group, refitted, now)

        publisher = Publisher(group, self._videos, self.parts, self.names, now)
        rows = self.storage.take_changed(ticks_now)
        if self._intensities:
            if self._rules.partial:
                self._update_furthest(group, rows, now)
            yield publisher.tick(rows)
        if self._rules.parts:
            held_parts.mark_under_way(group, rows, now)
        if (told := ticks_now[group.videos["edge"][self.negative_rows]]).any():
            rows, times = self.negative_rows, self.negative_times
            yield publisher.negative_events(rows[told], times[told])
            self.negative_rows, self.negative_times = rows[~told], times[~told]
        waited = (now - edges["contents_at"]) / (self._cache.contents_hours * HOUR)
        is_cheap = edges["moves_since_contents"] >= MOVES_PER_CONTENTS * np.maximum(
            edges["held"], 1
        )
        if len(due := np.flatnonzero(ticks_now & (waited >= np.where(is_cheap, 0.25, 1)))):
            edges["contents_at"][due], edges["moves_since_contents"][due] = now, 0
            yield from publisher.contents(due)
        is_crowded = len(self._videos) > self.swept_length + max(
            self.swept_length // 4, SPARE_VIDEOS
        )
        if is_crowded or now >= self.swept_at + DAY:
            self._sweep(group, now, is_crowded)
        elif self._rules.partial and self.parts.has_many_stretches():
            self.parts.forget_stretches(group, self._has_parts(group, now))

    def _update_furthest(self, group: EdgeArrays, rows: Ints, now: float) -> None:
        shares, sums = np.array(REACH_PERCENTS) / 100, np.zeros(group.stretch_reach.shape[1])
        furthest = self._videos.vectors("furthest")
        stretches.update_furthest(group, self.parts.open(), rows, now, shares, sums, furthest)

    def _has_parts(self, group: EdgeArrays, now: float) -> Flags:
        """Mark the videos that are held, have parts on the disk, or may have a viewer."""
        videos, may_go_on = group.videos, max(self.longest_gap, FOLLOW_SECONDS) + 1
        is_recent = videos["fetched_at"] >= now - may_go_on
        return is_recent | (videos["place"] != NONE) | self.parts.videos_in_use(group)

    def _sweep(self, group: EdgeArrays, now: float, is_crowded: bool) -> None:
        """Drop long-silent videos. A crowded table also drops any that no decision needs now.

        The operator keyed by video has their state, and sends it with their next update.
        """
        videos, cache = group.videos, self._cache
        is_recent = videos["at"] > now - self._model.forget_after * HOUR
        if is_crowded and not self._fetches_ahead:
            is_recent &= videos["watched"] | videos["keeps_size"] | (videos["scheduled"] > 0)
        wanted = is_recent | (videos["place"] != NONE) | videos["changed"] | videos["serving"]
        wanted[self.score.pending["row"]] = True
        if cache.parts:
            wanted |= self._has_parts(group, now)
        if not wanted.all():
            window = self.storage.window.open(self._edges, 0)
            refit_window.stop_watching(group, window, np.flatnonzero(videos["watched"] & ~wanted))
            if cache.parts:
                self.parts.keep_videos(group, wanted)
            new_rows = self.storage.keep_videos(wanted)
            for holder in (self.parts, self.prefetcher, self.score):
                holder.renumber(new_rows)
            self.negative_rows = new_rows[self.negative_rows]
        self.swept_at = now
        if is_crowded:
            self.swept_length = len(self._videos)

    def _publisher(self, now: float) -> Publisher:
        return Publisher(self.storage.open(), self._videos, self.parts, self.names, now)
