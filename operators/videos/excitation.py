"""The loop over a key group's events: Φ, Ψ, Γ and N, silences, and news for the other edges."""

from typing import NamedTuple

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled
from operators.model.kernels import (
    BETA,
    PHI,
    decay,
    decayed,
    excite,
    kernel,
    restrain,
)
from operators.stream import heap
from operators.stream.heap import Heap
from operators.stream.schedule import HOUR
from operators.stream.table import NONE
from operators.stream.updates import NEGATIVE, REFRESH, REQUEST, SILENCE

# One request refreshes at most this many other edges, so its work does not grow with their number.
FAN_OUT = 4


class Videos(NamedTuple):
    phi: Floats  # summed over all edges
    at: Floats  # the time that `phi` and `told` stand at
    told: Floats  # the Φ that the video's edges last heard of
    owed: Ints  # edges that have yet to hear of it
    edges: Ints
    turn: Ints  # the pair that was refreshed last
    introduced: Ints  # to how many of the group's edges, for prefetching

    @classmethod
    def blank(cls, scales: int) -> "Videos":
        zero, count = np.zeros(1), np.zeros(1, np.int32)
        return cls(np.zeros((1, scales)), zero, zero, count, count, count + NONE, count)


class Pairs(NamedTuple):
    """A row for each video at each edge."""

    state: Floats
    at: Floats  # the time that `state` stands at
    last_request: Floats
    edge_key: Ints
    video: Ints
    sibling: Ints  # a video's pairs form a ring
    place: Ints  # in the heap of coming silences
    fitted: Flags  # whether its parameters are its own, and not just typical

    @classmethod
    def blank(cls, scales: int) -> "Pairs":
        none, never = np.full(1, NONE, np.int32), np.full(1, -np.inf)
        state, key = np.zeros((1, PHI + scales)), np.zeros(1, np.int64)
        return cls(state, np.zeros(1), never, key, none, none, none, np.zeros(1, np.bool_))


class Rules(NamedTuple):
    rates: Floats
    delta1: float
    silence: float  # seconds; infinite if silence makes no negative event
    other_edges: bool
    news_scale: int  # the scale whose growth the other edges hear of
    refresh_growth: float
    typical: Floats  # β, ω, α, γ


class Incoming(NamedTuple):
    due: Floats
    time: Floats
    size: Ints
    kind: Ints  # REQUEST, NEGATIVE, or REFRESH to introduce a video to an edge
    pair: Ints


class Outgoing(NamedTuple):
    length: Ints  # one number
    due: Floats
    time: Floats
    size: Ints
    kind: Ints
    pair: Ints
    state: Floats

    @classmethod
    def empty(cls, room: int, scales: int) -> "Outgoing":
        return cls(
            length=np.zeros(1, np.int64),
            due=np.empty(room),
            time=np.empty(room),
            size=np.empty(room, np.int64),
            kind=np.empty(room, np.int8),
            pair=np.empty(room, np.int64),
            state=np.empty((room, PHI + 2 * scales), np.float32),
        )


class Group(NamedTuple):
    videos: Videos
    pairs: Pairs
    silences: Heap
    rules: Rules


@compiled
def absorb(group: Group, events: Incoming, through: float, out: Outgoing) -> None:
    """Apply events in order, with the silences between them and up to `through`."""
    videos, pairs, silences, rules = group
    for i in range(len(events.due)):
        now, pair, kind = events.due[i], events.pair[i], events.kind[i]
        if silences.size[0] and silences.keys[0] <= now:
            _end_silences(group, now, out)
        video, state = pairs.video[pair], pairs.state[pair]
        if kind == REFRESH and pairs.sibling[pair] != NONE:
            continue
        _join_ring(videos, pairs, pair)
        _catch_up(group, pair, now)
        lateness = (now - events.time[i]) / HOUR
        if not pairs.fitted[pair]:
            for j in range(4):
                state[BETA + j] = rules.typical[j]
        if kind == NEGATIVE:
            restrain(state, rules.delta1, lateness)
        if kind != REQUEST:
            _send(group, pair, kind, events.time[i], events.size[i], out)
            continue

        excite(state, rules.rates, lateness)
        pairs.last_request[pair] = max(pairs.last_request[pair], events.time[i])
        _await_silence(group, pair, now)
        if rules.other_edges:  # only `pooled` has them, and its α is 0
            for k in range(len(rules.rates)):
                videos.phi[video, k] += kernel(rules.rates[k], lateness)
        _send(group, pair, REQUEST, events.time[i], events.size[i], out)
        if rules.other_edges:
            _refresh_siblings(group, pair, now, out)
    _end_silences(group, through, out)


@compiled
def resend(group: Group, rows: Ints, kinds: Ints, now: float, out: Outgoing) -> None:
    """Send states that were changed from outside this loop."""
    for i in range(len(rows)):
        _catch_up(group, rows[i], now)
        _send(group, rows[i], kinds[i], now, 0, out)


@compiled
def adopt(group: Group, rows: Ints, stored_at: float, now: float) -> None:
    """Take in pairs whose states came from a model file."""
    for pair in rows:
        _join_ring(group.videos, group.pairs, pair)
        _catch_up(group, pair, now)
        if group.rules.other_edges:
            for k in range(len(group.rules.rates)):
                group.videos.phi[group.pairs.video[pair], k] += group.pairs.state[pair, PHI + k]
        if group.pairs.last_request[pair] + group.rules.silence > stored_at:
            _await_silence(group, pair, now)


@compiled
def _join_ring(videos: Videos, pairs: Pairs, pair: int) -> None:
    if pairs.sibling[pair] != NONE:
        return
    video = pairs.video[pair]
    if videos.turn[video] == NONE:
        videos.turn[video] = pair
    before = videos.turn[video]
    pairs.sibling[pair] = pairs.sibling[before]
    pairs.sibling[before] = pair
    videos.edges[video] += 1


@compiled
def _catch_up(group: Group, pair: int, now: float) -> None:
    videos, pairs, _, rules = group
    decay(pairs.state[pair], rules.rates, rules.delta1, (now - pairs.at[pair]) / HOUR)
    pairs.at[pair] = now
    video = pairs.video[pair]
    if videos.at[video] != now:
        hours, videos.at[video] = (now - videos.at[video]) / HOUR, now
        for k in range(len(rules.rates) if rules.other_edges else 0):
            left = kernel(rules.rates[k], hours)
            videos.phi[video, k] = decayed(videos.phi[video, k], left)
            if k == rules.news_scale:
                videos.told[video] = decayed(videos.told[video], left)


@compiled
def _await_silence(group: Group, pair: int, now: float) -> None:
    # A pair already in the heap keeps its early deadline, which is corrected when it comes up.
    deadline = group.pairs.last_request[pair] + group.rules.silence
    if group.silences.place[pair] == NONE and deadline < np.inf:
        heap.push(group.silences, pair, max(deadline, now))


@compiled
def _end_silences(group: Group, through: float, out: Outgoing) -> None:
    _, pairs, silences, rules = group
    while silences.size[0] and silences.keys[0] <= through:
        now, pair = silences.keys[0], silences.rows[0]
        deadline = pairs.last_request[pair] + rules.silence
        if now < deadline < np.inf:
            heap.rekey(silences, pair, deadline)
            continue
        heap.pop(silences)
        if deadline > now:  # negative events were turned off at a restart
            continue
        _catch_up(group, pair, now)
        restrain(pairs.state[pair], rules.delta1, (now - deadline) / HOUR)
        _send(group, pair, SILENCE, deadline, 0, out)


@compiled
def _refresh_siblings(group: Group, pair: int, now: float, out: Outgoing) -> None:
    videos, pairs, _, rules = group
    video = pairs.video[pair]
    if videos.phi[video, rules.news_scale] > videos.told[video] * (1 + rules.refresh_growth):
        videos.told[video] = videos.phi[video, rules.news_scale]
        videos.owed[video] = videos.edges[video]
    sent = 0
    while videos.owed[video] and sent < FAN_OUT:
        videos.owed[video] -= 1
        other = videos.turn[video] = pairs.sibling[videos.turn[video]]
        if other != pair:
            _catch_up(group, other, now)
            _send(group, other, REFRESH, now, 0, out)
            sent += 1


@compiled
def _send(group: Group, pair: int, kind: int, time: float, size: int, out: Outgoing) -> None:
    videos, pairs, _, rules = group
    i, scales, video = out.length[0], len(rules.rates), pairs.video[pair]
    out.length[0] += 1
    out.due[i], out.time[i], out.size[i] = pairs.at[pair], time, size
    out.kind[i], out.pair[i] = kind, pair
    for j in range(PHI + scales):
        out.state[i, j] = pairs.state[pair, j]
    for k in range(scales):
        others = videos.phi[video, k] - pairs.state[pair, PHI + k]
        # Rounding leaves a residue where there are no others.
        out.state[i, PHI + scales + k] = others if others > 1e-9 * videos.phi[video, k] else 0.0
