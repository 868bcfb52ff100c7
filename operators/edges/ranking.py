"""The loops that decide what an edge holds.

Held videos sit in a heap by priority, so the weakest is at hand. Priorities decay at different
speeds, so all are reviewed every so often: less often the more are held, which keeps
the work for a request the same at any capacity.
"""

from typing import NamedTuple

import numpy as np

from operators.edges.video_table import Known
from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled
from operators.model.intensity import Model, sum_terms, write_terms
from operators.model.kernels import decayed, kernel
from operators.stream import heap
from operators.stream.heap import Heap
from operators.stream.schedule import HOUR
from operators.stream.table import NONE
from operators.stream.updates import REQUEST

# A review falls when this credit reaches the number of videos held. Stale priorities cost hits
# mostly where the cache turns over quickly, so admissions earn the most.
CREDIT_A_REQUEST, CREDIT_AN_ADMISSION = 2, 16


class Policy(NamedTuple):
    capacity: int
    in_bytes: bool
    saves_bytes: bool  # the objective
    default_size: int
    means: Floats  # each kernel's mean over the horizon


class Flips(NamedTuple):
    """Admissions and evictions, in order."""

    length: Ints  # one number
    second: Floats
    row: Ints
    admitted: Flags

    @classmethod
    def empty(cls, room: int) -> "Flips":
        return cls(np.zeros(1, np.int64), *(np.empty(room, t) for t in (float, np.int64, np.bool_)))


class Cache(NamedTuple):
    model: Model
    policy: Policy
    known: Known
    held: Heap
    used: Ints  # these three are one number each
    review_credit: Ints
    reviewed_at: Floats
    left: Floats  # scratch, one number for each rate
    flips: Flips


@compiled
def react(
    cache: Cache, rows: Ints, due: Floats, kind: Ints, size: Ints, states: Floats, admits: bool
) -> None:
    """Follow updates. If `admits`, take in each missed video that outranks what it displaces."""
    known, held = cache.known, cache.held
    for i in range(len(rows)):
        row, now = rows[i], due[i]
        is_held, is_request = known.place[row] != NONE, kind[i] == REQUEST
        known.changed[row] = True
        if size[i]:
            cache.used[0] -= _room(cache, row) if is_held else 0
            known.size[row] = size[i]
            cache.used[0] += _room(cache, row) if is_held else 0
        if admits and is_request:
            cache.review_credit[0] += CREDIT_A_REQUEST
            if cache.review_credit[0] > held.size[0]:
                review(cache, now)
        if is_held:
            fits = _room(cache, row) <= cache.policy.capacity
            heap.rekey(held, row, _appraise(cache, row, states[i], now) if fits else -np.inf)
            if cache.used[0] > cache.policy.capacity:
                trim(cache, now)
        elif admits and is_request:
            _admit(cache, row, _appraise(cache, row, states[i], now), 0.0, now)


@compiled
def review(cache: Cache, now: float) -> None:
    """Bring every held video's priority up to date."""
    known, held, rates = cache.known, cache.held, cache.model.rates
    for k in range(len(rates)):
        cache.left[k] = kernel(rates[k], (now - cache.reviewed_at[0]) / HOUR)
    for place in range(held.size[0]):
        row, value = held.rows[place], 0.0
        untouched = known.terms_at[row] == cache.reviewed_at[0]
        hours = (now - known.terms_at[row]) / HOUR
        for k in range(len(rates)):
            left = cache.left[k] if untouched else kernel(rates[k], hours)
            known.terms[row, k] = decayed(known.terms[row, k], left)
            value += known.terms[row, k] * cache.policy.means[k]
        known.terms_at[row] = now
        held.keys[place] = _priority(cache, row, value)
    heap.reorder(held)
    cache.review_credit[0], cache.reviewed_at[0] = 0, now


@compiled
def reappraise(cache: Cache, now: float) -> None:
    """Rank the held videos afresh from their states, as new weights or a new policy need."""
    cache.used[0] = 0
    for place in range(cache.held.size[0]):
        row = cache.held.rows[place]
        _keep_terms(cache, row, cache.known.state[row], cache.known.at[row])
        cache.used[0] += _room(cache, row)
    review(cache, now)


@compiled
def priorities(cache: Cache, rows: Ints, now: float, result: Floats) -> None:
    """Write priorities and change nothing, so that looking never alters a later decision."""
    for i, row in enumerate(rows):
        write_terms(cache.model, cache.known.state[row], cache.left)
        hours_old = (now - cache.known.at[row]) / HOUR
        intensity = sum_terms(cache.model, cache.left, hours_old, cache.policy.means)
        result[i] = _priority(cache, row, intensity)


@compiled
def fetch_ahead(
    cache: Cache, rows: Ints, ranks: Floats, most: int, margin: float, now: float
) -> int:
    """Admit up to `most` videos, given best first, that win by `margin`. Return how many."""
    fetched = 0
    for i, row in enumerate(rows):
        if fetched < most and _admit(cache, row, ranks[i], margin, now):
            _keep_terms(cache, row, cache.known.state[row], cache.known.at[row])
            fetched += 1
    return fetched


@compiled
def trim(cache: Cache, now: float) -> None:
    """Evict the weakest videos until the rest fit."""
    while cache.used[0] > cache.policy.capacity:
        _evict_weakest(cache, now)


@compiled
def _admit(cache: Cache, row: int, priority: float, margin: float, now: float) -> bool:
    held, flips = cache.held, cache.flips
    limit = cache.policy.capacity - _room(cache, row)
    if limit < 0:
        return False
    first = flips.length[0]
    while cache.used[0] > limit and held.keys[0] + margin < priority:
        key = held.keys[0]
        _evict_weakest(cache, now)
        held.keys[held.size[0]] = key  # just past the heap's end, in case it has to come back
    if cache.used[0] > limit:  # a video in its way is stronger, so no one leaves
        while flips.length[0] > first:
            flips.length[0] -= 1
            _hold(cache, flips.row[flips.length[0]], held.keys[held.size[0]])
        return False
    _hold(cache, row, priority)
    _flip(cache, row, True, now)
    cache.review_credit[0] += CREDIT_AN_ADMISSION
    return True


@compiled
def _hold(cache: Cache, row: int, priority: float) -> None:
    heap.push(cache.held, row, priority)
    cache.used[0] += _room(cache, row)


@compiled
def _evict_weakest(cache: Cache, now: float) -> None:
    row = heap.pop(cache.held)
    cache.used[0] -= _room(cache, row)
    _flip(cache, row, False, now)


@compiled
def _flip(cache: Cache, row: int, admitted: bool, now: float) -> None:
    flips, i = cache.flips, cache.flips.length[0]
    flips.second[i], flips.row[i], flips.admitted[i] = np.ceil(now), row, admitted
    flips.length[0] += 1


@compiled
def _keep_terms(cache: Cache, row: int, state: Floats, at: float) -> None:
    write_terms(cache.model, state, cache.known.terms[row])
    cache.known.terms_at[row] = at


@compiled
def _appraise(cache: Cache, row: int, state: Floats, now: float) -> float:
    """Keep the terms of a fresh state, and return its priority."""
    _keep_terms(cache, row, state, now)
    intensity = sum_terms(cache.model, cache.known.terms[row], 0.0, cache.policy.means)
    return _priority(cache, row, intensity)


@compiled
def _priority(cache: Cache, row: int, intensity: float) -> float:
    """What a video is expected to save, in hits or bytes, for the room that it takes."""
    policy = cache.policy
    if policy.saves_bytes == policy.in_bytes:
        return intensity
    size = cache.known.size[row] or policy.default_size
    return intensity * size if policy.saves_bytes else intensity / size


@compiled
def _room(cache: Cache, row: int) -> int:
    if not cache.policy.in_bytes:
        return 1
    return cache.known.size[row] or cache.policy.default_size
