"""The `pooled` refit window: a bounded sample of an edge's requests, with their exposure.

One update in every `stride` has its video watched until the next. A request counts if its video was
being watched, and only watched videos are exposed. The choice is blind to what follows, so the
likelihood needs no correction, and a busy edge does this work for few of its requests.
"""

from typing import NamedTuple

import numpy as np

from operators.edges.video_table import Known
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled
from operators.model.edge_fit import BLOCK, Sample
from operators.model.intensity import REGIMES, Model, blend
from operators.model.kernels import BETA, PHI, decayed, kernel
from operators.stream.schedule import HOUR
from operators.stream.snapshots import Stored
from operators.stream.table import grown
from operators.stream.updates import REQUEST, Updates

LEAST_BLOCKS = 2


class Running(NamedTuple):
    """Sums over all watched videos, kept up as each one changes so that no step visits them all."""

    total: Floats  # of each weight's feature, now
    exposure: Floats  # its integral since the open block began
    left: Floats  # scratch: each feature's decay
    now: Floats  # these three are one number each
    sampled: Ints
    unwatched: Ints  # updates since the latest watched one


class EdgeWindow(Stored):
    """A ring of the latest blocks."""

    STORED = (*Sample._fields, "total", "open_exposure", "now", "sampled", "unwatched", "stride")

    def __init__(self, scales: int, requests: int) -> None:
        regimes, width = len(REGIMES), 2 * scales + 1
        self._blocks = requests // BLOCK
        self.features = np.empty((0, BLOCK, width), np.float32)
        self.shares = np.empty((0, BLOCK, regimes), np.float32)
        self.exposure = np.empty((0, regimes, width), np.float32)
        self.end = np.empty(0)
        self.total, self.open_exposure = np.zeros((regimes, width)), np.zeros((regimes, width))
        self.now = np.zeros(1)
        self.sampled, self.unwatched = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self.stride = 1

    def observe(self, model: Model, known: Known, rows: Ints, updates: Updates) -> None:
        """Sample the requests, and write every update's state to `known`."""
        needed = (int(self.sampled[0]) + len(rows)) // BLOCK + 1
        if len(self.end) < min(needed, self._blocks):  # a quiet edge never needs the whole ring
            for name in Sample._fields:
                setattr(self, name, grown(getattr(self, name), needed)[: self._blocks].copy())
        events = (rows, updates.due, updates.kind, updates.state)
        _observe(model, known, self._running(), self._ring(), self.stride, *events)

    def spread_over(self, requests: float) -> None:
        """Thin the sample so that the ring spans this many requests."""
        self.stride = max(round(requests / (self._blocks * BLOCK)), 1)

    def since(self, start: float) -> Sample | None:
        """Return the whole blocks that closed after `start`, if they are enough for a fit."""
        closed = int(self.sampled[0]) // BLOCK
        blocks = np.arange(max(closed - self._blocks + 1, 0), closed) % self._blocks
        blocks = blocks[self.end[blocks] > start]
        return Sample(*(c[blocks] for c in self._ring())) if len(blocks) >= LEAST_BLOCKS else None

    def recount(self, model: Model, known: Known, length: int) -> None:
        """Sum the table afresh, after rows were dropped."""
        self.total[:] = 0
        _recount(model, known, length, self._running())

    def _ring(self) -> Sample:
        return Sample(self.features, self.shares, self.exposure, self.end)

    def _running(self) -> Running:
        left = np.ones(self.total.shape[1])
        return Running(self.total, self.open_exposure, left, self.now, self.sampled, self.unwatched)


@compiled
def _observe(
    model: Model,
    known: Known,
    running: Running,
    ring: Sample,
    stride: int,
    rows: Ints,
    due: Floats,
    kind: Ints,
    states: Floats,
) -> None:
    first = 0
    while first < len(rows):
        now, beyond = due[first], first
        # All of an instant's requests are sampled before any is applied: λ sees only the past.
        while beyond < len(rows) and due[beyond] == now:
            if kind[beyond] == REQUEST and known.watched[rows[beyond]]:
                _pass_time(model, running, now)
                _sample(model, known, rows[beyond], running, ring)
            beyond += 1
        for i in range(first, beyond):
            row = rows[i]
            if known.watched[row]:
                _pass_time(model, running, now)
                _add(model, known.state[row], now - known.at[row], -1.0, running)
            for j in range(states.shape[1]):
                known.state[row, j] = states[i, j]
            known.at[row] = now
            running.unwatched[0] += 1
            known.watched[row] = running.unwatched[0] >= stride
            if known.watched[row]:
                running.unwatched[0] = 0
                _pass_time(model, running, now)
                _add(model, known.state[row], 0.0, 1.0, running)
        first = beyond


@compiled
def _recount(model: Model, known: Known, length: int, running: Running) -> None:
    for row in range(length):
        if known.watched[row]:
            _add(model, known.state[row], running.now[0] - known.at[row], 1.0, running)


@compiled
def _write_features(model: Model, state: Floats, seconds_old: float, features: Floats) -> None:
    scales = len(model.rates) - 2
    for k in range(scales):
        left = kernel(model.rates[k], seconds_old / HOUR)
        features[k], features[scales + k] = state[PHI + k] * left, state[PHI + scales + k] * left
    features[2 * scales] = state[BETA]


@compiled
def _add(model: Model, state: Floats, seconds_old: float, sign: float, running: Running) -> None:
    _write_features(model, state, seconds_old, running.left)
    for regime, share in enumerate(blend(model, state)):
        if share:
            for j in range(len(running.left)):
                running.total[regime, j] += sign * share * running.left[j]


@compiled
def _pass_time(model: Model, running: Running, now: float) -> None:
    scales, hours = len(model.rates) - 2, (now - running.now[0]) / HOUR
    if not hours:
        return
    running.now[0] = now
    for k in range(scales):
        left = kernel(model.rates[k], hours)
        area = (1 - left) / model.rates[k]
        for regime in range(len(running.total)):
            for j in (k, scales + k):
                running.exposure[regime, j] += running.total[regime, j] * area
                running.total[regime, j] = decayed(running.total[regime, j], left)
    for regime in range(len(running.total)):
        running.exposure[regime, 2 * scales] += running.total[regime, 2 * scales] * hours


@compiled
def _sample(model: Model, known: Known, row: int, running: Running, ring: Sample) -> None:
    block, slot = running.sampled[0] // BLOCK % len(ring.end), running.sampled[0] % BLOCK
    state, now = known.state[row], running.now[0]
    _write_features(model, state, now - known.at[row], ring.features[block, slot])
    for regime, share in enumerate(blend(model, state)):
        ring.shares[block, slot, regime] = share
    running.sampled[0] += 1
    if slot == BLOCK - 1:
        ring.end[block] = now
        for regime in range(len(running.total)):
            for j in range(running.total.shape[1]):
                ring.exposure[block, regime, j] = max(running.exposure[regime, j], 0.0)
                running.exposure[regime, j] = 0
