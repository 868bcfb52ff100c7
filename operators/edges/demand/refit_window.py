"""The refit window of `--model pooled`: a bounded sample of each edge's requests and exposure.

Every `stride`-th update marks its video as `watched` until that video's next update. Only watched
videos contribute requests and exposure. The choice does not depend on what happens next, so the
likelihood needs no correction, and a busy edge does this work for only a few of its requests.

Requests that the edge's rhythm explains are left out, so that crawlers do not shape the weights.
"""

from typing import NamedTuple

import numpy as np

from operators.edges.demand import rhythms
from operators.edges.tables import EdgeArrays, EdgeEvents, mark_changed, model_of
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.model.edge_fit import BLOCK, FitSample
from operators.model.intensity import REGIMES, regime_shares
from operators.model.kernels import BETA, PHI, decayed, kernel
from operators.model.preload import AHEAD, preload
from operators.model.timing import class_of
from operators.stream.pages import grown
from operators.stream.record import NONE
from operators.stream.schedule import HOUR
from operators.stream.snapshots import Persistent, Snapshot
from operators.stream.table import NamedTable
from operators.stream.updates import IDLE, INTERVAL, REFRESH, REQUEST


class WindowArrays(NamedTuple):
    """Running sums over each edge's watched videos, so that no step has to visit them all."""

    total: Floats  # by edge: each weight's feature, at its `window_at`
    exposure: Floats  # by edge: the integral of that since its open block began
    rings: Ints  # by edge: its latest blocks, each NONE until it is first needed
    blocks: FitSample
    used: Ints  # one number: how many blocks have been allocated


class RefitWindow(Persistent):
    """Stores the sampled blocks of a group's edges, in a ring buffer for each edge."""

    def __init__(self, scales: int, requests: int) -> None:
        self.ring_blocks, self._shape = requests // BLOCK, (len(REGIMES), 2 * scales + 1)
        self._blocks = FitSample(
            features=np.empty((0, BLOCK, self._shape[1]), np.float32),
            shares=np.empty((0, BLOCK, len(REGIMES)), np.float32),
            exposure=np.empty((0, *self._shape), np.float32),
            end=np.empty(0),
        )
        self._used = np.zeros(1, np.int64)

    @property
    def edge_vectors(self) -> dict[str, Floats]:
        """The initial values of the vectors that the window keeps in the table of edges."""
        sums = {name: np.zeros(self._shape) for name in ("total", "exposure")}
        return sums | {"ring": np.full(self.ring_blocks, NONE, np.int32)}

    def open(self, edges: NamedTable, requests: int) -> WindowArrays:
        """Return the window, with room for this many more requests."""
        needed = min(
            int(self._used[0]) + requests // BLOCK + len(edges), len(edges) * self.ring_blocks
        )
        self._blocks = FitSample(*(grown(column, needed) for column in self._blocks))
        sums = edges.vectors("total"), edges.vectors("exposure")
        return WindowArrays(*sums, edges.vectors("ring"), self._blocks, self._used)

    def closed_since(self, edges: NamedTable, numbers: Ints, starts: Floats) -> tuple[Ints, Ints]:
        """Return the blocks that these edges closed after `starts`, and whose each one is."""
        closed = edges.records["sampled"][numbers, None] // BLOCK
        ages = np.arange(min(self.ring_blocks - 1, closed.max()), 0, -1)
        owner, age = np.nonzero(closed >= ages)
        slots = (closed[owner, 0] - ages[age]) % self.ring_blocks
        blocks = edges.vectors("ring")[numbers[owner], slots]
        is_recent = self._blocks.end[blocks] > starts[owner]
        return blocks[is_recent], owner[is_recent]

    def open_blocks(self, edges: NamedTable, numbers: Ints) -> tuple[Ints, Floats]:
        """Return the requests in these edges' open blocks, and how many their weights predict."""
        predicted = edges.vectors("exposure")[numbers] * edges.vectors("weights")[numbers]
        return edges.records["sampled"][numbers] % BLOCK, predicted.sum(axis=(1, 2))

    def sample(self, blocks: Ints) -> FitSample:
        return FitSample(*(column[blocks] for column in self._blocks))

    def snapshot(self) -> Snapshot:
        return {name: column[: self._used[0]] for name, column in self._blocks._asdict().items()}

    def restore(self, snapshot: Snapshot) -> None:
        self._blocks = FitSample(**snapshot)
        self._used[0] = len(self._blocks.end)


@compiled
def observe(group: EdgeArrays, window: WindowArrays, events: EdgeEvents) -> None:
    """Store every update's state, and sample the requests."""
    for number in range(len(group.edges)):
        edge, first, end = group.edges[number], events.bounds[number], events.bounds[number + 1]
        while first < end:
            now, stop = events.due[first], first
            # Sample all requests of an instant before applying any, as λ depends only on the past.
            while stop < end and events.due[stop] == now:
                if events.kind[stop] == REQUEST:
                    _note_request(group, window, events, stop)
                stop += 1
            for i in range(first, stop):
                if i + AHEAD < end:
                    preload(group.videos, events.row[i + AHEAD])
                    preload(group.states, events.row[i + AHEAD])
                    preload(events.states, events.source[i + AHEAD])
                    preload(events.spacing, events.source[i + AHEAD])
                row, video = events.row[i], group.videos[events.row[i]]
                if video.watched:
                    _advance_sums(group, window, number, now)
                    _add_to_sums(group, window, row, -1.0)
                    if group.rules.rhythms:
                        rhythms.note_wait(group, row, now)
                _store_timing(group, events, i)
                state, sent = group.states[row], events.states[events.source[i]]
                for j in range(len(state)):
                    state[j] = sent[j]
                video.at = now
                # An admission or eviction in this step marks the video anyway.
                if not (events.sparing and events.kind[i] == REFRESH and video.place == NONE):
                    mark_changed(group, row)
                edge.unwatched += group.rules.pooled
                video.watched = edge.unwatched >= edge.stride
                if video.watched:
                    edge.unwatched = 0
                    _advance_sums(group, window, number, now)
                    _add_to_sums(group, window, row, 1.0)
            first = stop


@compiled
def stop_watching(group: EdgeArrays, window: WindowArrays, rows: Ints) -> None:
    """Take watched videos out of the sums, before their rows are dropped."""
    for row in rows:
        _add_to_sums(group, window, row, -1.0)


@inlined
def _note_request(group: EdgeArrays, window: WindowArrays, events: EdgeEvents, i: int) -> None:
    video = group.videos[events.row[i]]
    edge, chance = group.edges[video.edge], 0.0
    events.scheduled[i] = 0
    if group.rules.rhythms:
        chance = rhythms.note_request(group, events, i)
    if not video.watched:
        return
    edge.unscheduled += 1 - chance
    if edge.unscheduled >= 1:
        edge.unscheduled -= 1
        _advance_sums(group, window, video.edge, events.due[i])
        for _ in range(min(events.events[i], BLOCK)):
            _sample(group, window, video.edge, events.row[i])


@inlined
def _store_timing(group: EdgeArrays, events: EdgeEvents, i: int) -> None:
    video, spacing = group.videos[events.row[i]], events.spacing[events.source[i]]
    if events.kind[i] == REQUEST:
        video.idle, video.scheduled = 0, events.scheduled[i]
    else:
        video.idle, events.scheduled[i] = spacing[IDLE], video.scheduled
    video.timing_class = events.timing_class[i] = class_of(spacing[INTERVAL], video.scheduled)


@inlined
def _write_features(group: EdgeArrays, row: int, features: Floats) -> None:
    """Write a video's features as of its edge's `window_at`."""
    rates, state, video = group.model.rates, group.states[row], group.videos[row]
    scales, hours_old = len(rates) - 2, (group.edges[video.edge].window_at - video.at) / HOUR
    for k in range(scales):
        decay = kernel(rates[k], hours_old)
        features[k], features[scales + k] = state[PHI + k] * decay, state[PHI + scales + k] * decay
    features[2 * scales] = state[BETA]


@inlined
def _add_to_sums(group: EdgeArrays, window: WindowArrays, row: int, sign: float) -> None:
    number, sign = group.videos[row].edge, sign * (1 - group.videos[row].scheduled)
    _write_features(group, row, group.scratch)
    for regime, share in enumerate(regime_shares(model_of(group, number), group.states[row])):
        if share:
            total = window.total[number, regime]
            for j in range(len(total)):
                total[j] += sign * share * group.scratch[j]


@inlined
def _advance_sums(group: EdgeArrays, window: WindowArrays, number: int, now: float) -> None:
    """Decay an edge's sums to `now`, and add their integral to its exposure."""
    edge, rates = group.edges[number], group.model.rates
    scales, hours = len(rates) - 2, (now - edge.window_at) / HOUR
    if not hours:
        return
    edge.window_at = now
    total, exposure = window.total[number], window.exposure[number]
    for k in range(scales):
        decay = kernel(rates[k], hours)
        area = (1 - decay) / rates[k]
        for regime in range(len(total)):
            for j in (k, scales + k):
                exposure[regime, j] += total[regime, j] * area
                total[regime, j] = decayed(total[regime, j], decay)
    for regime in range(len(total)):
        exposure[regime, 2 * scales] += total[regime, 2 * scales] * hours


@inlined
def _sample(group: EdgeArrays, window: WindowArrays, number: int, row: int) -> None:
    """Add a request to the edge's open block, and close the block if that fills it."""
    edge, ring, blocks = group.edges[number], window.rings[number], window.blocks
    turn, slot = edge.sampled // BLOCK % len(ring), edge.sampled % BLOCK
    if ring[turn] == NONE:
        ring[turn] = window.used[0]
        window.used[0] += 1
    block = ring[turn]
    _write_features(group, row, blocks.features[block, slot])
    for regime, share in enumerate(regime_shares(model_of(group, number), group.states[row])):
        blocks.shares[block, slot, regime] = share * (1 - group.videos[row].scheduled)
    edge.sampled += 1
    if slot == BLOCK - 1:
        blocks.end[block], exposure = edge.window_at, window.exposure[number]
        for regime in range(exposure.shape[0]):
            for j in range(exposure.shape[1]):
                blocks.exposure[block, regime, j] = max(exposure[regime, j], 0.0)
                exposure[regime, j] = 0
