"""One edge's ranked cache: updates in, numbered changes out."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from operators.edges import ranking
from operators.edges.decisions import Changes, Contents, Intensities, NegativeEvents, net_changes
from operators.edges.prefetch import Prefetcher, hold_the_best
from operators.edges.ranking import Cache, Flips, Policy
from operators.edges.scoreboard import Scoreboard
from operators.edges.weights import EdgeModel
from operators.model.arrays import Ints
from operators.model.intensity import mean_kernels
from operators.records import Refit
from operators.settings import CacheSettings, ModelSettings
from operators.stream.heap import HeapStore
from operators.stream.schedule import HOUR
from operators.stream.snapshots import Stored
from operators.stream.table import NONE
from operators.stream.updates import NEGATIVE, SILENCE, Updates
from operators.trained import TrainedModel

Published = Changes | Contents | Intensities | NegativeEvents | Refit


class EdgeCache(Stored):
    STORED = (
        *("edge", "held", "used", "review_credit", "reviewed_at", "horizon", "ranked_by"),
        *("prefetcher", "score", "seq", "contents_at", "negative_videos", "negative_times"),
    )

    def __init__(
        self,
        name: str,
        model: ModelSettings,
        cache: CacheSettings,
        trained: TrainedModel | None,
        timer: Callable[[], float],
    ) -> None:
        self._name, self._model, self._cache = name, model, cache
        self._prefetches = model.pooled and cache.prefetch_budget > 0
        tick = min(model.tick_hours, cache.prefetch_hours if self._prefetches else math.inf)
        self.edge = EdgeModel(name, model, tick, trained, timer)
        self._rules = (*cache.capacity_of(name), cache.saves_bytes, cache.default_bytes)
        self.ranked_by = self._rules
        self.held = HeapStore()
        self.used, self.review_credit = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self.reviewed_at = np.zeros(1)
        self.horizon = 0.0
        self.prefetcher = Prefetcher(cache.prefetch_budget)
        self.score = Scoreboard(cache.delay)
        self.seq, self.contents_at = 0, -math.inf
        self.negative_videos, self.negative_times = np.empty(0, object), np.empty(0)  # this tick's

    def announce(self, now: float) -> Iterator[Published]:
        """Start, or start again: take up a changed capacity, and say what is held."""
        if self.ranked_by != self._rules:
            self.ranked_by = self._rules
            cache = self._open(0)
            ranking.reappraise(cache, now)
            ranking.trim(cache, now)
            yield from self._changes(cache.flips)
        yield self._contents(now)

    def advance(self, updates: Updates, through: float) -> Iterator[Published]:
        """Apply whole seconds of updates, in order, and every tick up to `through`."""
        while len(updates) or self.edge.next_tick <= through:
            if len(updates) and updates.due[0] <= self.edge.next_tick:
                self.edge.wake(float(updates.due[0]))
            stop = float(min(self.edge.next_tick, through))
            count = int(np.searchsorted(updates.due, stop, side="right"))
            yield from self._step(updates[:count], stop)
            updates = updates[count:]

    def finish(self, now: float) -> Iterator[Published]:
        """Publish the state at the end of the input, leaving all as it is for a later run."""
        yield from self._intensities(now)
        yield self._contents(now)

    def _step(self, updates: Updates, now: float) -> Iterator[Published]:
        is_tick, pooled = now == self.edge.next_tick, self._model.pooled
        rows = self.edge.observe(updates)
        fetches_ahead = is_tick and (self._prefetches or not pooled)
        cache = self._open(len(rows) + (len(self.edge.videos) if fetches_ahead else 0))
        ranking.react(cache, rows, updates.due, updates.kind, updates.size, updates.state, pooled)
        if fetches_ahead:
            self._fetch_ahead(cache, now)
        yield from self._changes(cache.flips)
        self.score.count(cache.known.serving, rows, updates, now)
        negative = np.flatnonzero((updates.kind == NEGATIVE) | (updates.kind == SILENCE))
        if len(negative):
            self.negative_videos = np.append(self.negative_videos, updates.video[negative])
            self.negative_times = np.append(self.negative_times, updates.time[negative])
        if is_tick:
            yield from self._tick(now)

    def _fetch_ahead(self, cache: Cache, now: float) -> None:
        ranking.review(cache, now)
        if self._prefetches:
            cache.known.changed[cache.flips.row[: cache.flips.length[0]]] = True
            fetched = self.prefetcher.round(cache, self._changed(), self.edge.tick_requests, now)
        else:
            fetched = hold_the_best(cache, len(self.edge.videos), now)
        self.score.prefetches += fetched

    def _tick(self, now: float) -> Iterator[Published]:
        self.edge.tick(now)
        if self._model.pooled and self.edge.request_rate > 0:
            turnover = len(self.held.members) / self.edge.request_rate
            self.horizon = min(self._model.horizon * turnover, self._model.forget_after)
        is_refit = now >= self.edge.next_refit
        if is_refit and (refit := self.edge.refit(now)):
            self.score.refits += 1
            self.score.failed_refits += refit.failure is not None
            ranking.reappraise(self._open(0), now)
            yield refit
        yield from self._intensities(now)
        self.edge.videos.columns.changed[:] = False
        self.negative_videos, self.negative_times = np.empty(0, object), np.empty(0)
        if now - self.contents_at >= self._cache.contents_hours * HOUR:
            self.contents_at = now
            yield self._contents(now)
        if is_refit:
            self._forget(now)

    def _forget(self, now: float) -> None:
        in_use = self.edge.videos.columns.place[: len(self.edge.videos)] != NONE
        in_use[self.score.pending_row] = True
        if (new_rows := self.edge.forget(now, in_use)) is not None:
            self.held.renumber(new_rows)
            self.prefetcher.renumber(new_rows)
            self.score.pending_row = new_rows[self.score.pending_row]

    def _changes(self, flips: Flips) -> Iterator[Changes]:
        if not flips.length[0]:
            return
        names = self.edge.videos.names
        time, bounds, rows = net_changes(flips, names)
        self.score.decided(time, bounds, rows)
        self.edge.videos.columns.changed[rows] = True
        if len(time):
            yield Changes(self._name, self.seq + 1, time, bounds, names.take(rows))
            self.seq += len(time)

    def _contents(self, now: float) -> Contents:
        rows = self.held.members
        ranks = np.empty(len(rows))
        ranking.priorities(self._open(0), rows, now, ranks)
        best_first = rows[np.argsort(-ranks, kind="stable")]
        return Contents(self._name, self.seq, now, self.edge.videos.names[best_first])

    def _intensities(self, now: float) -> Iterator[Intensities | NegativeEvents]:
        known, rows = self.edge.videos.columns, self._changed()
        if len(rows):
            _, in_bytes, saves_bytes, default_size = self._rules
            yield Intensities(
                edge=self._name,
                time=now,
                model=self.edge.model,
                horizon=self.horizon,
                size_power=saves_bytes - in_bytes,
                videos=self.edge.videos.names.take(rows),
                at=known.at.take(rows),
                states=known.state.take(rows, axis=0),
                size=np.where(known.size[rows], known.size[rows], default_size),
                cached=known.place.take(rows) != NONE,
            )
        if len(self.negative_videos):
            yield NegativeEvents(self._name, now, self.negative_videos, self.negative_times)

    def _changed(self) -> Ints:
        return np.flatnonzero(self.edge.videos.columns.changed)

    def _open(self, admissions: int) -> Cache:
        """Gather what the compiled loops work on, with room for this many admissions."""
        model, known = self.edge.model, self.edge.videos.columns
        return Cache(
            model,
            Policy(*self._rules, mean_kernels(model, self.horizon)),
            known,
            self.held.open(known.place, admissions),
            self.used,
            self.review_credit,
            self.reviewed_at,
            np.empty(len(model.rates)),
            Flips.empty(2 * admissions + len(self.held.members)),
        )
