"""Builds what is published from a group's tables, without changing them."""

from collections.abc import Callable, Iterator

import numpy as np

from operators.edges.engine import AnyEngine
from operators.edges.output.changes import bounds_of
from operators.edges.output.decisions import Bounds, EdgeContents, NegativeEvents, Tick, TopVideos
from operators.edges.tables import EdgeArrays, model_of
from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled
from operators.model.intensity import sum_terms, write_terms
from operators.model.kernels import softplus
from operators.model.preload import AHEAD, preload
from operators.stream.key_groups import grouped, without_empty
from operators.stream.record import NONE
from operators.stream.schedule import HOUR

TOP_VIDEOS = 10


class Publisher:
    """A view of a group at one moment."""

    def __init__(self, engine: AnyEngine, names: list[str], now: float) -> None:
        self._engine, self._storage, self._names, self._now = engine, engine.storage, names, now
        self._edges, self._videos = engine.storage.edges.records, engine.storage.videos

    def contents(self, numbers: Ints) -> Iterator[EdgeContents]:
        seqs, ranked = self._edges["seq"].tolist(), self._best_first(numbers, self._storage.held)
        for number, rows in zip(numbers.tolist(), ranked, strict=True):
            stretches = self._bounds(rows)
            videos = self._videos.names(rows)
            yield EdgeContents(self._names[number], seqs[number], self._now, videos, stretches)

    def tick(self, rows: Ints) -> Tick:
        group, (order, numbers, starts) = self._storage.arrays, self._by_edge(rows)
        rows, edges = rows[order], self._edges
        at, intensity, idle, scheduled = np.empty((4, len(rows)))
        spans, timing_class = np.empty((2, len(rows)), np.int64)
        cached, ones = np.empty(len(rows), np.bool_), np.ones(len(group.model.rates))
        timing = idle, timing_class, scheduled
        _describe(group, rows, self._now, ones, at, intensity, spans, cached, *timing)
        rhythmic = np.flatnonzero(edges["has_rhythm"][numbers])
        pinned_until = self._videos.records["pinned_until"][rows]
        return Tick(
            time=self._now,
            model=group.model,
            edges=[self._names[number] for number in numbers.tolist()],
            weights=group.weights[numbers],
            horizons=edges["horizon"][numbers],
            size_powers=group.rules.saves_bytes - edges["in_bytes"][numbers].astype(int),
            calibrations=group.calibrations[numbers],
            rhythms=dict(zip(rhythmic.tolist(), group.rhythms[numbers[rhythmic]], strict=True)),
            starts=starts,
            videos=self._videos.names_at(spans),
            at=at,
            states=group.states.take(rows, axis=0),
            intensity=intensity,
            cached=cached,
            idle=idle,
            timing_class=timing_class,
            scheduled=scheduled,
            **self._engine.holdings(rows, self._now)._asdict(),
            pinned_until=pinned_until if pinned_until.any() else None,
        )

    def negative_events(self, rows: Ints, times: Floats) -> NegativeEvents:
        order, numbers, starts = self._by_edge(rows)
        edges = [self._names[number] for number in numbers.tolist()]
        return NegativeEvents(
            self._now, edges, starts, self._videos.names(rows[order]), times[order]
        )

    def top_videos(self, numbers: Ints) -> Iterator[TopVideos]:
        best = [rows[:TOP_VIDEOS] for rows in self._best_first(numbers, self._shortlist)]
        tick = self.tick(np.concatenate(best))
        videos, names = tick.videos.texts(), ["at", "states", "size", "cached"]
        names += ["idle", "timing_class", "scheduled"]
        optional = "held_bytes", "held_parts", "worth", "reach", "pinned_until"
        names += [name for name in optional if getattr(tick, name) is not None]
        for e, edge in enumerate(tick.edges):
            own, model = (
                slice(*tick.starts[e : e + 2]),
                tick.model._replace(weights=tick.weights[e]),
            )
            ranked_by = model, float(tick.horizons[e]), int(tick.size_powers[e])
            columns = {name: getattr(tick, name)[own] for name in names}
            yield TopVideos(
                edge, self._now, *ranked_by, videos[own], **columns, timing=tick.timing(e)
            )

    def _bounds(self, rows: Ints) -> Bounds | None:
        if (bounds := self._engine.bounds(rows)) is None:
            return None
        return bounds_of(bounds, self._videos, self._engine.renditions, rows[:0])

    def _shortlist(self, number: int) -> Ints:
        """Return the held videos that were best at their last review."""
        rows, most = self._storage.held(number), 4 * TOP_VIDEOS
        if len(rows) <= most:
            return rows
        keys = self._engine.rough_priorities(number)
        return rows[np.argpartition(keys, -most)[-most:]]

    def _best_first(self, numbers: Ints, rows_of: Callable[[int], Ints]) -> Iterator[Ints]:
        """Yield each edge's rows in order. They are ranked in one call, as edges may be many."""
        lists = [rows_of(number) for number in numbers.tolist()]
        if not lists:
            return
        ranks, first = self._engine.priorities(np.concatenate(lists), self._now), 0
        for rows in lists:
            yield rows[(-ranks[first : first + len(rows)]).argsort(kind="stable")]
            first += len(rows)

    def _by_edge(self, rows: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the rows' order by edge, the edges that have any, and where each one's start."""
        order, starts = grouped(self._videos.records["edge"][rows], len(self._names))
        return order, *without_empty(starts)


@compiled
def _describe(
    group: EdgeArrays,
    rows: Ints,
    now: float,
    ones: Floats,
    at: Floats,
    intensity: Floats,
    spans: Ints,
    cached: Flags,
    idle: Floats,
    timing_class: Ints,
    scheduled: Floats,
) -> None:
    terms = group.scratch[: len(ones)]
    for i, row in enumerate(rows):
        if i + AHEAD < len(rows):
            preload(group.videos, rows[i + AHEAD])
            preload(group.states, rows[i + AHEAD])
        video = group.videos[row]
        model, hours_old = model_of(group, video.edge), (now - video.at) / HOUR
        write_terms(model, group.states[row], terms)
        intensity[i] = softplus(sum_terms(model, terms, hours_old, ones), model.softplus_scale)
        at[i], spans[i], cached[i] = video.at, video.name, video.place != NONE
        idle[i], timing_class[i], scheduled[i] = video.idle, video.timing_class, video.scheduled
