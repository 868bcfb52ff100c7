"""The ranked caches of one key group's edges: updates in, numbered changes out."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from operators.edges import pins
from operators.edges.cache_model.sampled import MeteredFetches
from operators.edges.demand import rhythms, ticks
from operators.edges.demand.refits import Refitter
from operators.edges.engine import AnyEngine
from operators.edges.output.changes import net_changes
from operators.edges.output.decisions import (
    ChangeBatch,
    EdgeContents,
    NegativeEvents,
    Tick,
    TopVideos,
)
from operators.edges.output.publishing import Publisher
from operators.edges.output.totals import totals
from operators.edges.parts.engine import PartEngine
from operators.edges.pins import PinList
from operators.edges.prefetch import PrefetchPlanner, hold_the_best
from operators.edges.tables import EdgeEvents
from operators.edges.whole.engine import WholeEngine
from operators.model.arrays import Flags, Ints
from operators.records import EdgeTotals, Refit
from operators.settings import CacheSettings, ModelSettings
from operators.stream.key_groups import grouped
from operators.stream.record import NONE
from operators.stream.schedule import DAY, HOUR
from operators.stream.snapshots import Persistent
from operators.stream.table import pair_keys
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
        *("storage", "engine", "refitter", "prefetcher", "pins"),
        *("negative_rows", "negative_times", "swept_at", "swept_length", "ranked_by"),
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
        self.engine: AnyEngine = (PartEngine if cache.parts else WholeEngine)(model, cache)
        self.storage = storage = self.engine.storage
        self._edges, self._videos, self._rules = storage.edges, storage.videos, storage.rules
        self._prefetches = model.pooled and cache.prefetch_budget > 0
        self._fetches_ahead = self._prefetches or not self.engine.admits_misses
        self.refitter = Refitter(model, storage.model.weights, self._edges, storage.window, timer)
        self.prefetcher, self.pins = PrefetchPlanner(cache.prefetch_budget), PinList()
        self.negative_rows: Ints = np.empty(0, np.int64)  # since their edges' last ticks
        self.negative_times = np.empty(0)
        self.swept_at, self.swept_length = -math.inf, 0
        self.ranked_by = [self._rules.saves_bytes, self._rules.default_size]
        self.names: list[str] = []  # of the edges, by their numbers

    def resume(self, now: float) -> Iterator[Published]:
        """Call once after a start. Apply changed settings, and publish what each edge holds."""
        self.names, edges = self._edges.names().tolist(), self._edges.records
        before, rules = edges[["capacity", "in_bytes", "min_uses"]].copy(), self._rules
        self._set_capacities(0)
        ranked_by = [rules.saves_bytes, rules.default_size]
        differs = (edges[["capacity", "in_bytes", "min_uses"]] != before) | (
            self.ranked_by != ranked_by
        )
        self.ranked_by = ranked_by
        for name in ("write_credit", "write_price", "earnings", "cutoff", "usual_cutoff"):
            edges[name][differs] = 0  # their units may have changed
        edges["knows_pins"][differs] = False
        edges["written_by_tick"][differs] = edges["bytes_written"][differs]
        self.storage.open()
        self.engine.resume(differs, now)
        yield from self._publish_changes(self._no_events(), now)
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
            yield from self._step(events, fetches, later[:taken], stop)
            order, due, numbers = order[count:], due[count:], numbers[count:]
            later, fetched = later[taken:], fetched[taken:]

    def compile(self) -> None:
        """Run with no rows and no edges, which compiles the engine's loops."""
        none = vars(Fetches.none())
        fetches = MeteredFetches(**none, baseline_weight=_NO_ROWS, baseline_hit=_NO_ROWS > 0)
        list(self._step(self._no_events(), fetches, _NO_ROWS, 0.0))
        self.engine.review(_NO_ROWS, 0.0)
        list(self.finish(0.0))

    def pin(self, rows: Pins) -> None:
        """Take note of pins, before `advance` gets to their time."""
        if len(rows):
            self.pins.add(rows)

    def finish(self, now: float) -> Iterator[Published]:
        """Publish the state at the end of the input, leaving all as it is for a later run."""
        publisher = self._publisher(now)
        yield publisher.tick(self.storage.arrays.changed.filled)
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
            edges["min_uses"][number] = self._cache.min_uses_of(name)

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
        self, events: EdgeEvents, fetches: Fetches, chosen: Ints, now: float
    ) -> Iterator[Published]:
        """Apply rows that have no tick between them, and then the ticks that fall at `now`."""
        ticks_now = self._edges.records["next_tick"] == now
        pinned, absent, more = None, _NO_ROWS, np.zeros(len(self.names), np.int64)
        if len(self.pins) and (ticks_now.any() or self.pins.next_change() == now):
            pinned = self.pins.take_due(self._edges, self._videos, ticks_now, now)
            videos = self._videos.records
            if ticks_now.any():  # which gives another try to those that had no room
                absent = np.flatnonzero(videos["pinned_until"])
            more += np.bincount(
                videos["edge"][np.append(pinned["row"], absent)], minlength=len(more)
            )
        if fetches_ahead := self._fetches_ahead and ticks_now.any():
            more = np.bincount(self._videos.records["edge"], minlength=len(more))
        self.engine.process(events, fetches, chosen, more)
        ticks.count_viewings(self._edges.records, events)
        repinned = _NO_ROWS if pinned is None else pins.apply(self.engine, pinned, absent, now)
        if fetches_ahead:
            self._fetch_ahead(np.flatnonzero(ticks_now), now)
        self.engine.end_step(repinned, now)
        yield from self._publish_changes(events, now)
        if ticks_now.any():
            yield from self._tick(ticks_now, now)
        self.engine.sweep(now)

    def _fetch_ahead(self, numbers: Ints, now: float) -> None:
        self.engine.review(numbers, now)
        if self._prefetches:
            self.prefetcher.round(self.engine, numbers, now)
        else:
            hold_the_best(self.engine, numbers, now)

    def _publish_changes(self, events: EdgeEvents, now: float) -> Iterator[ChangeBatch]:
        decided = self.storage.pending_changes
        if len(decided):
            changes, decided = net_changes(self.engine, self.names)
            yield changes
        self.engine.count_hits(events, decided, now)

    def _tick(self, ticks_now: Flags, now: float) -> Iterator[Published]:
        group, edges, numbers = self.storage.arrays, self._edges.records, np.flatnonzero(ticks_now)
        refitted = numbers[edges["next_refit"][numbers] <= now]
        ticks.tick(group, numbers, now)
        if self._rules.rhythms:
            rhythms.fit_if_due(group, now)
        if self._model.pooled:
            self.refitter.thin_samples(numbers, now)
            if len(refitted):
                yield from self.refitter.refit(refitted, now)
                self.engine.review(refitted, now, reload=True)

        publisher = Publisher(self.engine, self.names, now)
        rows = self.storage.take_changed(ticks_now)
        if self._intensities:
            self.engine.before_tick(rows, now)
            yield publisher.tick(rows)
        self.engine.after_tick(rows, now)
        if (told := ticks_now[self._videos.records["edge"][self.negative_rows]]).any():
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
            self._sweep(now, is_crowded)
        else:
            self.engine.sweep_at_tick(now)

    def _sweep(self, now: float, is_crowded: bool) -> None:
        """Drop long-silent videos. A crowded table also drops any that no decision needs now.

        The operator keyed by video has their state, and sends it with their next update.
        """
        videos, long_ago = self._videos.records, now - self._model.forget_after * HOUR
        self.engine.forget_keys(long_ago)
        is_recent = videos["at"] > long_ago
        if is_crowded and not self._fetches_ahead:
            is_recent &= videos["watched"] | (videos["scheduled"] > 0) | self.engine.irreplaceable()
        wanted = is_recent | (videos["place"] != NONE) | videos["changed"] | self.engine.needed(now)
        wanted |= (videos["pinned_until"] > 0) | videos["pin_refused"]
        if not wanted.all():
            new_rows = self.engine.keep_videos(wanted)
            self.prefetcher.renumber(new_rows)
            self.negative_rows = new_rows[self.negative_rows]
        self.swept_at = now
        if is_crowded:
            self.swept_length = len(self._videos)

    def _publisher(self, now: float) -> Publisher:
        self.storage.open()
        return Publisher(self.engine, self.names, now)
