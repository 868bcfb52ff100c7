"""Simulate an ideal cache, which holds exactly the whole videos that the decisions name.

It scores HRS at capacities in videos, and the baselines that load a forecast.
"""

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled
from operators.settings import HOLD_SECONDS, Capacity
from pipeline.evaluation.decision_log import EVICT, BrokenContractError, Moves, check_order
from pipeline.evaluation.edge_trace import EdgeTrace
from pipeline.evaluation.outcome import Outcome, Writes


def play_ideal(
    edge: EdgeTrace,
    moves: Moves,
    capacity: Capacity,
    delay: float,
    first_spaces: Ints | None = None,
) -> Outcome:
    """Score changes that serve the requests which come more than `delay` seconds after them.

    Until its first request here, a video has the default size, or its entry in `first_spaces`.
    """
    check_order(edge, moves)
    videos = max(edge.items, moves.videos_at(edge))
    default = edge.default_size if capacity.in_bytes else 1
    unknown = np.full(videos, default) if first_spaces is None else first_spaces.copy()
    requests = edge.time, edge.item
    admit = moves.action != EVICT
    changes = moves.time, moves.video.astype(np.int32, copy=False), admit
    held = np.zeros(videos, np.bool_)
    move = _first_overflow(
        requests, changes, edge.space(capacity), unknown, held.copy(), capacity.amount
    )
    if move >= 0:
        where = f"edge {edge.name!r}: the change at {moves.time[move]}"
        raise BrokenContractError(f"{where} leaves the cache over capacity")
    hit, prefetch = np.zeros(len(edge), np.bool_), np.zeros(len(moves), np.bool_)
    # A prefetch moves the video's real bytes, which its first request tells.
    latest, written = np.full(videos, edge.default_size), np.zeros(len(moves), np.int64)
    latest[: edge.items] = edge.size[edge.previous < 0]
    fetched_at, sizes = np.full(videos, -np.inf), (edge.size, latest, written)
    acted = _serve(requests, changes, float(delay), held, fetched_at, sizes, hit, prefetch)
    # What acts after the edge's last request is not counted.
    writes = Writes(moves.time, moves.video, written, prefetch)
    return Outcome(hit, writes[:acted][admit[:acted]])


@compiled
def _first_overflow(
    requests: tuple[Floats, Ints],
    changes: tuple[Floats, Ints, Flags],
    space: Ints,
    latest: Ints,
    held: Flags,
    capacity: int,
) -> int:
    """Return the first move that overfills the cache, by the sizes known at its time, or -1."""
    (time, video), (move_time, moved, admit) = requests, changes
    used = row = 0
    for move in range(len(moved)):
        while row < len(time) and time[row] <= move_time[move]:
            used += held[video[row]] * (space[row] - latest[video[row]])
            latest[video[row]] = space[row]
            row += 1
        held[moved[move]] = admit[move]
        used += latest[moved[move]] * (1 if admit[move] else -1)
        ends_change = move + 1 == len(moved) or move_time[move + 1] > move_time[move]
        if used > capacity and (admit[move] or ends_change):
            return move
    return -1


@compiled
def _serve(
    requests: tuple[Floats, Ints],
    changes: tuple[Floats, Ints, Flags],
    delay: float,
    held: Flags,
    fetched_at: Floats,
    sizes: tuple[Ints, Ints, Ints],
    hit: Flags,
    prefetch: Flags,
) -> int:
    """Mark the hits, and the admits that follow no recent miss. Return how many moves acted."""
    (time, video), (move_time, moved, admit), (size, latest, written) = requests, changes, sizes
    move = 0
    for row in range(len(time)):
        while move < len(moved) and move_time[move] + delay < time[row]:
            held[moved[move]] = admit[move]
            if admit[move]:
                # An edge keeps a miss for one hold, so admitting it then needs no second fetch.
                prefetch[move] = move_time[move] - fetched_at[moved[move]] > HOLD_SECONDS
                fetched_at[moved[move]] = -np.inf
                written[move] = latest[moved[move]]
            move += 1
        hit[row], latest[video[row]] = held[video[row]], size[row]
        if not hit[row]:
            fetched_at[video[row]] = time[row]
    return move
