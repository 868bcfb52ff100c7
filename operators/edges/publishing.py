"""Builds what is published from a group's tables, without changing them."""

from collections.abc import Callable, Iterator

import numpy as np

from operators.edges import bounds
from operators.edges.changes import bounds_of
from operators.edges.decisions import (
    Bounds,
    EdgeContents,
    NegativeEvents,
    Tick,
    TopVideos,
)
from operators.edges.part_tables import PartStorage
from operators.edges.ranking import best_priority, by_size, expected_of, priorities, view_of
from operators.edges.tables import FLIP, AppendList, EdgeArrays, model_of
from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled
from operators.model.intensity import sum_terms, write_terms
from operators.model.kernels import softplus
from operators.model.preload import AHEAD, preload
from operators.stream.key_groups import grouped, without_empty
from operators.stream.schedule import HOUR
from operators.stream.table import NONE, NamedTable

TOP_VIDEOS = 10


class Publisher:
    """A view of a group at one moment."""

    def __init__(
        self,
        group: EdgeArrays,
        videos: NamedTable,
        parts: PartStorage,
        names: list[str],
        now: float,
    ) -> None:
        self._parts = parts
        self._group, self._videos, self._names, self._now = group, videos, names, now

    def contents(self, numbers: Ints) -> Iterator[EdgeContents]:
        seqs, ranked = self._group.edges["seq"].tolist(), self._best_first(numbers, self._held)
        for number, rows in zip(numbers.tolist(), ranked, strict=True):
            stretches = self._bounds(rows) if self._group.rules.partial else None
            videos = self._videos.names(rows)
            yield EdgeContents(self._names[number], seqs[number], self._now, videos, stretches)

    def tick(self, rows: Ints) -> Tick:
        group, (order, numbers, starts) = self._group, self._by_edge(rows)
        rows, parts = rows[order], group.rules.parts
        at, intensity, worth = np.empty((3, len(rows)))
        size, held_bytes, held_parts, spans = np.empty((4, len(rows)), np.int64)
        cached = np.empty(len(rows), np.bool_)
        idle, scheduled = np.empty((2, len(rows)))
        timing_class = np.empty(len(rows), np.int64)
        columns = at, intensity, worth, size, held_bytes, held_parts, spans, cached
        timing = idle, timing_class, scheduled
        _describe(group, rows, self._now, np.ones(len(group.model.rates)), *columns, *timing)
        rhythmic = np.flatnonzero(group.edges["has_rhythm"][numbers])
        pinned_until = group.videos["pinned_until"][rows]
        furthest = None
        if group.rules.partial:
            furthest = self._videos.vectors("furthest").take(rows, axis=0)[:, :-1]
        return Tick(
            time=self._now,
            model=group.model,
            edges=[self._names[number] for number in numbers.tolist()],
            weights=group.weights[numbers],
            horizons=group.edges["horizon"][numbers],
            size_powers=group.rules.saves_bytes - group.edges["in_bytes"][numbers].astype(int),
            calibrations=group.calibrations[numbers],
            rhythms=dict(zip(rhythmic.tolist(), group.rhythms[numbers[rhythmic]], strict=True)),
            starts=starts,
            videos=self._videos.names_at(spans),
            at=at,
            states=group.states.take(rows, axis=0),
            intensity=intensity,
            size=size,
            cached=cached,
            idle=idle,
            timing_class=timing_class,
            scheduled=scheduled,
            held_bytes=held_bytes if parts else None,
            held_parts=held_parts if parts else None,
            worth=worth if parts else None,
            reach=furthest,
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

    def _bounds(self, rows: Ints) -> Bounds:
        flips = AppendList(np.empty(len(self._parts.stretches), FLIP.dtype), np.zeros(1, np.int64))
        bounds.write_all(self._group.videos, self._parts.open(), rows, flips)
        return bounds_of(flips.filled, self._videos, self._parts.renditions, rows[:0])

    def _heap(self, number: int) -> slice:
        start = self._group.edges["heap_start"][number]
        return slice(start, start + self._group.heap_sizes[number])

    def _held(self, number: int) -> Ints:
        return self._group.heap_rows[self._heap(number)].astype(np.int64)

    def _shortlist(self, number: int) -> Ints:
        """Return the held videos that were best at their last review."""
        rows, most = self._held(number), 4 * TOP_VIDEOS
        if len(rows) <= most:
            return rows
        keys = self._group.heap_keys[self._heap(number)]
        if self._group.rules.partial:  # the key is that of its weakest stretch
            keys = self._group.videos["expected"][rows] * self._group.videos["reach"][rows]
        return rows[np.argpartition(keys, -most)[-most:]]

    def _best_first(self, numbers: Ints, rows_of: Callable[[int], Ints]) -> Iterator[Ints]:
        """Yield each edge's rows in order. They are ranked in one call, as edges may be many."""
        lists = [rows_of(number) for number in numbers.tolist()]
        ranks, first = np.empty(sum(map(len, lists))), 0
        if lists:
            priorities(self._group, np.concatenate(lists), self._now, ranks)
        for rows in lists:
            yield rows[(-ranks[first : first + len(rows)]).argsort(kind="stable")]
            first += len(rows)

    def _by_edge(self, rows: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the rows' order by edge, the edges that have any, and where each one's start."""
        order, starts = grouped(self._group.videos["edge"][rows], len(self._names))
        return order, *without_empty(starts)


@compiled
def _describe(
    group: EdgeArrays,
    rows: Ints,
    now: float,
    ones: Floats,
    at: Floats,
    intensity: Floats,
    worth: Floats,
    size: Ints,
    held_bytes: Ints,
    held_parts: Ints,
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
        size[i] = video.size or group.rules.default_size
        if group.rules.parts:
            size[i] //= max(video.parts, 1)
            held_bytes[i], held_parts[i] = video.size * cached[i], video.parts * cached[i]
            worth[i] = video.reach
            expected = expected_of(group, row, now) if cached[i] and not video.pinned_until else 0.0
            if expected > 0:
                cache = view_of(group, video.edge)
                worth[i] = best_priority(cache, row, expected, now) / by_size(cache, row, expected)
