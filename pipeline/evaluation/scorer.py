"""Play an edge's changes against its requests, as the edge would."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled
from operators.settings import Capacity
from operators.stream.columns import Columns
from pipeline.evaluation.outcome import Outcome, Writes
from pipeline.evaluation.workload import Edge

# An edge keeps what a miss fetched this long, so admitting it then costs no second fetch.
HOLD_SECONDS = 60.0
FAULTS = ("evicts an absent video", "admits a cached video", "leaves the cache over capacity")


class BrokenContractError(Exception):
    """The changes are not ones that an edge could apply."""


@dataclass(frozen=True)
class Moves(Columns):
    """An edge's changes in order, one row a video. Within a change, evictions come first."""

    time: Floats
    video: Ints
    admit: Flags


def moves_of(messages: Iterable[dict[str, Any]], edges: list[Edge]) -> dict[str, Moves]:
    """Collect the changes among `hrs.decisions` messages, for the edges that have requests."""
    numbers = {edge.name: {video: n for n, video in enumerate(edge.ids)} for edge in edges}
    rows = {name: array("d") for name in numbers}  # flat, as there may be tens of millions
    last_seq = dict.fromkeys(numbers, 0)
    for message in messages:
        name = message["edge"]
        if message["type"] != "change" or name not in numbers:
            continue
        last_seq[name] += 1
        if message["seq"] != last_seq[name]:
            raise BrokenContractError(f"edge {name!r}: change {last_seq[name]} is missing")
        known = numbers[name]
        for admit, videos in enumerate([message["evict"], message["admit"]]):
            for video in videos:
                rows[name].extend((message["time"], known.setdefault(video, len(known)), admit))
    columns = {name: np.reshape(flat, (-1, 3)).T for name, flat in rows.items()}
    return {
        name: Moves(time.copy(), video.astype(np.int64), admit.astype(bool))
        for name, (time, video, admit) in columns.items()
    }


def play(
    edge: Edge, moves: Moves, capacity: Capacity, delay: float, first_spaces: Ints | None = None
) -> Outcome:
    """Score changes that serve the requests which come more than `delay` seconds after them.

    Until its first request here, a video has the default size, or its entry in `first_spaces`.
    """
    if (np.diff(moves.time) < 0).any():
        raise BrokenContractError(f"edge {edge.name!r}: the changes' time runs backwards")
    # A prefetched video may never be requested here.
    videos = max(len(edge.ids), moves.video.max(initial=-1) + 1)
    default = edge.default_size if capacity.in_bytes else 1
    unknown = np.full(videos, default) if first_spaces is None else first_spaces.copy()
    requests, changes = (edge.time, edge.video), (moves.time, moves.video, moves.admit)
    held = np.zeros(videos, np.bool_)
    move, fault = _first_fault(
        requests, changes, edge.space(capacity), unknown, held.copy(), capacity.amount
    )
    if fault >= 0:
        where = f"edge {edge.name!r}: the change at {moves.time[move]}"
        raise BrokenContractError(f"{where} {FAULTS[fault]}")
    hit, prefetch = np.zeros(len(edge), np.bool_), np.zeros(len(moves), np.bool_)
    acted = _serve(requests, changes, float(delay), held, np.full(videos, -np.inf), hit, prefetch)
    # What acts after the edge's last request is not counted.
    return Outcome(hit, Writes(moves.time, moves.video, prefetch)[:acted][moves.admit[:acted]])


@compiled
def _first_fault(
    requests: tuple[Floats, Ints],
    changes: tuple[Floats, Ints, Flags],
    space: Ints,
    latest: Ints,
    held: Flags,
    capacity: int,
) -> tuple[int, int]:
    """Return the first impossible move and its place in FAULTS, by the sizes known at its time."""
    (time, video), (move_time, moved, admit) = requests, changes
    used = row = 0
    for move in range(len(moved)):
        while row < len(time) and time[row] <= move_time[move]:
            used += held[video[row]] * (space[row] - latest[video[row]])
            latest[video[row]] = space[row]
            row += 1
        if held[moved[move]] == admit[move]:
            return move, 1 if admit[move] else 0
        held[moved[move]] = admit[move]
        used += latest[moved[move]] * (1 if admit[move] else -1)
        ends_change = move + 1 == len(moved) or move_time[move + 1] > move_time[move]
        if used > capacity and (admit[move] or ends_change):
            return move, 2
    return -1, -1


@compiled
def _serve(
    requests: tuple[Floats, Ints],
    changes: tuple[Floats, Ints, Flags],
    delay: float,
    held: Flags,
    fetched_at: Floats,
    hit: Flags,
    prefetch: Flags,
) -> int:
    """Mark the hits, and the moves that fetch what no miss had in hand. Return how many acted."""
    (time, video), (move_time, moved, admit) = requests, changes
    move = 0
    for row in range(len(time)):
        while move < len(moved) and move_time[move] + delay < time[row]:
            held[moved[move]] = admit[move]
            if admit[move]:
                prefetch[move] = move_time[move] - fetched_at[moved[move]] > HOLD_SECONDS
                fetched_at[moved[move]] = -np.inf
            move += 1
        hit[row] = held[video[row]]
        if not hit[row]:
            fetched_at[video[row]] = time[row]
    return move
