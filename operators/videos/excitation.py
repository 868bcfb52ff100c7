"""The compiled loop over a key group's events.

It keeps Φ, Ψ, Γ and N for each pair of a video and an edge, turns a long silence into a negative
event, and writes an update for each change. A request also refreshes the video's other edges.
"""

from typing import NamedTuple

import numpy as np

from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.model.kernels import BETA, CORRECTED, PHI, decay, decayed, excite, kernel, restrain
from operators.model.preload import AHEAD, preload
from operators.model.timing import MIN_INTERVAL
from operators.stream import heap
from operators.stream.heap import Heap
from operators.stream.record import NONE, Named, Rows
from operators.stream.schedule import HOUR
from operators.stream.updates import (
    IDLE,
    INTERVAL,
    INTERVAL_BEFORE,
    NEGATIVE,
    REFRESH,
    REQUEST,
    SILENCE,
)
from operators.videos.refreshes import (
    FAN_OUT,
    DemandThreshold,
    Traffic,
    count_request,
    is_in_demand,
)
from operators.videos.tables import Pair, Video


class VideoRules(NamedTuple):
    """The settings that the loop needs."""

    rates: Floats
    delta1: float
    silence: float  # seconds; infinite if silence makes no negative event
    pooled: bool
    other_edges: bool
    refresh_scale: int  # the scale of Φ whose growth triggers a refresh
    refresh_growth: float
    threshold: DemandThreshold
    typical: Floats  # β, ω, α, γ


class VideoArrays(NamedTuple):
    """A key group's tables, as compiled code takes them."""

    videos: Rows[Video]
    phi: Floats
    pairs: Rows[Pair]
    states: Floats
    edges: Rows[Named]
    silences: Heap
    traffic: Rows[Traffic]
    rules: VideoRules


class InputColumns(NamedTuple):
    due: Floats
    time: Floats
    size: Ints
    kind: Ints  # REQUEST, NEGATIVE, or REFRESH to offer a video to an edge
    pair: Ints


class OutputColumns(NamedTuple):
    """The columns of `Updates`, with names as spans."""

    length: Ints  # one number
    due: Floats
    time: Floats
    video_key: Ints
    edge_key: Ints
    video: Ints
    edge: Ints
    size: Ints
    kind: Ints
    events: Ints
    state: Floats
    spacing: Floats

    @classmethod
    def empty(cls, room: int, scales: int) -> "OutputColumns":
        kinds = (float, float, *[np.int64] * 5, np.int8, np.int32)
        state = np.empty((room, PHI + 2 * scales), np.float32)
        columns = [np.empty(room, kind) for kind in kinds]
        return cls._make([np.zeros(1, np.int64), *columns, state, np.empty((room, 3), np.float32)])


@compiled
def apply_events(
    group: VideoArrays, events: InputColumns, through: float, out: OutputColumns
) -> None:
    """Apply events in order, and fire the silence timers that fall due up to `through`."""
    pairs, silences, rules = group.pairs, group.silences, group.rules
    pending, waited = 0, 0.0
    for i in range(len(events.due)):
        if i + 2 * AHEAD < len(events.due):
            preload(pairs, events.pair[i + 2 * AHEAD])
            preload(group.states, events.pair[i + 2 * AHEAD])
            soon = pairs[events.pair[i + AHEAD]]
            preload(group.videos, soon.video)
            preload(group.phi, soon.video)
        now, row, kind = events.due[i], events.pair[i], events.kind[i]
        if silences.size[0] and silences.keys[0] <= now:
            _fire_silence_timers(group, now, out)
        pair, state = pairs[row], group.states[row]
        if kind == REFRESH and pair.sibling != NONE:
            continue
        _link_pair(group, row)
        _decay_to(group, row, now)
        lateness = (now - events.time[i]) / HOUR
        pair.size = events.size[i] or pair.size
        if not (rules.pooled or pair.fitted):
            for j in range(4):
                state[BETA + j] = rules.typical[j]
        if kind == NEGATIVE:
            restrain(state, rules.delta1, lateness)
        if kind != REQUEST:
            _send(group, row, kind, events.time[i], 1, out)
            continue

        excite(state, rules.rates, lateness)
        if not pending:
            waited = events.time[i] - pair.last_request
            if MIN_INTERVAL <= waited < np.inf:
                pair.interval, pair.interval_before = waited, pair.interval
        pair.last_request = max(pair.last_request, events.time[i])
        _set_silence_timer(group, row, now)
        if rules.other_edges:  # only under `pooled`, so α is 0
            count_request(group.traffic, rules.threshold, pair.size, now)
            for k in range(len(rules.rates)):
                group.phi[pair.video, k] += kernel(rules.rates[k], lateness) if lateness else 1.0
        # Requests with the same time make one update, and one round of refreshes.
        pending, after = pending + 1, min(i + 1, len(events.due) - 1)
        continues = after > i and events.due[after] == now and events.kind[after] == REQUEST
        if not (continues and rules.pooled and events.pair[after] == row):
            _send(group, row, REQUEST, events.time[i], pending, out)
            out.spacing[out.length[0] - 1, IDLE], pending = waited, 0
        if rules.other_edges and not (continues and pairs[events.pair[after]].video == pair.video):
            _refresh_siblings(group, row, now, out)
    _fire_silence_timers(group, through, out)


@compiled
def resend(group: VideoArrays, rows: Ints, kind: int, now: float, out: OutputColumns) -> None:
    """Write updates for pairs whose states were changed outside this loop."""
    for row in rows:
        _decay_to(group, row, now)
        _send(group, row, kind, now, 1, out)


@compiled
def load_pairs(group: VideoArrays, rows: Ints, stored_at: float, now: float) -> None:
    """Link pairs whose states came from a model file, and set their timers."""
    for row in rows:
        _link_pair(group, row)
        _decay_to(group, row, now)
        pair, scales = group.pairs[row], len(group.rules.rates)
        if group.rules.other_edges:
            for k in range(scales):
                group.phi[pair.video, k] += group.states[row, k - scales]
        if pair.last_request + group.rules.silence > stored_at:
            _set_silence_timer(group, row, now)


@inlined
def _link_pair(group: VideoArrays, row: int) -> None:
    """Add a pair to its video's circular list, unless it is there already."""
    pair = group.pairs[row]
    if pair.sibling != NONE:
        return
    video = group.videos[pair.video]
    if video.turn == NONE:
        video.turn = row
    before = group.pairs[video.turn]
    pair.sibling = before.sibling
    before.sibling = row
    video.edges += 1


@inlined
def _decay_to(group: VideoArrays, row: int, now: float) -> None:
    pair, rules = group.pairs[row], group.rules
    if pair.at != now:
        decay(group.states[row], rules.rates, rules.delta1, (now - pair.at) / HOUR)
        pair.at = now
    video, phi = group.videos[pair.video], group.phi[pair.video]
    if video.at != now:
        hours, video.at = (now - video.at) / HOUR, now
        for k in range(len(rules.rates) if rules.other_edges else 0):
            factor = kernel(rules.rates[k], hours)
            phi[k] = decayed(phi[k], factor)
            if k == rules.refresh_scale:
                video.told = decayed(video.told, factor)


@inlined
def _set_silence_timer(group: VideoArrays, row: int, now: float) -> None:
    # A timer that is already set stays as it is, and is moved later when it fires.
    pair = group.pairs[row]
    deadline = pair.last_request + group.rules.silence
    if pair.place == NONE and deadline < np.inf:
        pair.place = 0
        heap.push(group.silences, row, max(deadline, now))


@inlined
def _fire_silence_timers(group: VideoArrays, through: float, out: OutputColumns) -> None:
    silences, rules = group.silences, group.rules
    while silences.size[0] and silences.keys[0] <= through:
        now, row = silences.keys[0], silences.rows[0]
        deadline = group.pairs[row].last_request + rules.silence
        if now < deadline < np.inf:
            heap.rekey_least(silences, deadline)
            _preload_next_timers(group)
            continue
        group.pairs[heap.pop(silences)].place = NONE
        _preload_next_timers(group)
        if deadline > now:  # negative events were turned off at a restart
            continue
        _decay_to(group, row, now)
        restrain(group.states[row], rules.delta1, (now - deadline) / HOUR)
        _send(group, row, SILENCE, deadline, 1, out)


@inlined
def _preload_next_timers(group: VideoArrays) -> None:
    """Preload the heap's root and its two children, which hold the next timers to fire."""
    rows = group.silences.rows
    if group.silences.size[0] >= 3:
        preload(group.pairs, rows[1])
        preload(group.pairs, rows[2])
        preload(group.states, rows[0])
        preload(group.videos, group.pairs[rows[0]].video)
        preload(group.phi, group.pairs[rows[0]].video)


@inlined
def _refresh_siblings(group: VideoArrays, row: int, now: float, out: OutputColumns) -> None:
    """Once a video's Φ has grown enough, update its other edges, up to `FAN_OUT` per request."""
    rules, number = group.rules, group.pairs[row].video
    video, recent = group.videos[number], group.phi[number, rules.refresh_scale]
    # With more edges it takes more growth, which keeps the number of updates about the same.
    growth = rules.refresh_growth * max((video.edges - 1) / FAN_OUT, 1.0)
    has_grown, size = recent > video.told * (1 + growth), group.pairs[row].size
    if not (has_grown or video.owed):
        return
    if not is_in_demand(group.traffic, rules.threshold, size, group.phi[number], rules.rates):
        return
    if has_grown:
        video.told, video.owed = recent, video.edges
    sent = 0
    while video.owed and sent < FAN_OUT:
        video.owed -= 1
        other = video.turn = group.pairs[video.turn].sibling
        # Otherwise each step along the list would wait for memory.
        preload(group.pairs, group.pairs[other].sibling)
        preload(group.states, group.pairs[other].sibling)
        if other != row:
            _decay_to(group, other, now)
            _send(group, other, REFRESH, now, 1, out)
            sent += 1


@inlined
def _send(
    group: VideoArrays, row: int, kind: int, time: float, count: int, out: OutputColumns
) -> None:
    """Append an update with a pair's current state."""
    i, scales, pair = out.length[0], len(group.rules.rates), group.pairs[row]
    video, edge = group.videos[pair.video], group.edges[pair.edge]
    out.length[0] += 1
    out.due[i], out.time[i], out.size[i] = pair.at, time, pair.size
    out.kind[i], out.events[i] = kind, count
    out.video_key[i], out.video[i] = video.key, video.name
    out.edge_key[i], out.edge[i] = edge.key, edge.name
    spacing = out.spacing[i]
    spacing[IDLE] = pair.at - pair.last_request
    spacing[INTERVAL], spacing[INTERVAL_BEFORE] = pair.interval, pair.interval_before
    state, sent, all_edges = group.states[row], out.state[i], group.phi[pair.video]
    own = state[len(state) - scales :]
    for j in range(len(state) - scales):
        sent[j] = state[j]
    if group.rules.pooled:
        sent[CORRECTED] = 0
        for j in range(4):
            sent[BETA + j] = group.rules.typical[j]
    for k in range(scales):
        others = all_edges[k] - own[k]
        sent[PHI + k] = own[k]
        # The subtraction leaves a rounding error when the other edges have had no requests.
        sent[PHI + scales + k] = others if others > 1e-6 * all_edges[k] else 0.0
