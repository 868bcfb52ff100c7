"""From pending admissions, evictions and bounds to numbered changes that each fit in a message."""

from typing import NamedTuple

import numpy as np

from operators.edges.engine import AnyEngine
from operators.edges.output.decisions import NEW_RENDITION, NEW_VIDEO, Bounds, ChangeBatch
from operators.edges.tables import Change, Edge, Video
from operators.model.arrays import Floats, Ints, Records
from operators.model.compiled import compiled, inlined
from operators.stream.key_groups import grouped, without_empty
from operators.stream.names import LONGEST
from operators.stream.record import NONE, Named, Rows
from operators.stream.table import NamedTable, taken

MESSAGE_BYTES = 800_000  # brokers take 1 MB by default
# The most that an id takes in a message: each byte may be escaped, and it has quotes and a comma.
ESCAPED_BYTES, QUOTING_BYTES = 6, 3
POSITION_BYTES = 32  # with the punctuation around it
NO_BOUNDS = Bounds.none()


class _Changes(NamedTuple):
    """What `_sum` writes. `ChangeBatch` explains the columns."""

    starts: Ints
    seq: Ints
    time: Floats
    bounds: Ints
    stretch_starts: Ints
    moves: Rows[Change]  # admissions and evictions
    stretches: Rows[Change]  # bounds


def net_changes(engine: AnyEngine, names: list[str]) -> tuple[ChangeBatch, Records]:
    """Sum each edge's second into one change. Return the net admissions and evictions too."""
    pending, renditions = engine.storage.pending_changes, engine.renditions
    edges, videos = engine.storage.edges.records, engine.storage.videos
    order, edge_bounds = grouped(videos.records["edge"][pending["row"]], len(edges))
    net, *by_kind = np.empty((3, len(pending)), pending.dtype)
    seq, bounds, stretch_starts = np.zeros((3, 2 * len(pending) + 1), np.int64)
    starts, time = np.zeros(len(edges) + 1, np.int64), np.empty(len(pending))
    out = _Changes(starts, seq, time, bounds, stretch_starts, *by_kind)
    _sum(edges, videos.records, renditions.records, taken(pending, order), edge_bounds, net, out)
    count, (active, active_starts) = starts[-1], without_empty(starts)
    moves, stretch_starts = by_kind[0][: bounds[2 * count]], stretch_starts[: count + 1]
    return ChangeBatch(
        edges=[names[number] for number in active.tolist()],
        starts=active_starts,
        seq=seq[:count],
        time=time[:count],
        bounds=bounds[: 2 * count + 1],
        videos=videos.names(moves["row"]),
        prefetched=moves["prefetched"].copy(),
        stretch_starts=stretch_starts,
        stretches=bounds_of(by_kind[1][: stretch_starts[-1]], videos, renditions, stretch_starts),
    ), moves


def bounds_of(pending: Records, videos: NamedTable, renditions: NamedTable, starts: Ints) -> Bounds:
    """Name the changes that are bounds. A message begins at each of `starts`."""
    if not len(pending):
        return NO_BOUNDS
    rows, numbers, opens = (
        pending["row"],
        pending["rendition"],
        np.full(len(pending) + 1, NEW_VIDEO),
    )
    opens[1:-1] = np.where(
        rows[1:] != rows[:-1], NEW_VIDEO, NEW_RENDITION * (numbers[1:] != numbers[:-1])
    )
    opens[starts] = NEW_VIDEO
    names = videos.names(rows), renditions.names(numbers)
    return Bounds(*names, pending["position"].copy(), opens[:-1])


@compiled
def _sum(
    edges: Rows[Edge],
    videos: Rows[Video],
    renditions: Rows[Named],
    pending: Records,
    edge_bounds: Ints,
    net: Records,
    out: _Changes,
) -> None:
    changes = moves = stretches = 0
    for number in range(len(edges)):
        edge, first, end = edges[number], edge_bounds[number], edge_bounds[number + 1]
        while first < end:
            second, beyond = pending[first].second, first
            while beyond < end and pending[beyond].second == second:
                beyond += 1
            done, written = 0, _write_net(videos, pending[first:beyond], net)
            # A change too large for one message becomes several. Its evictions come first, so the
            # cache is never over capacity in between.
            while done < written:
                middle, size = moves, 0
                while done < written and (size < MESSAGE_BYTES or _continues(net, done)):
                    change = net[done]
                    id_bytes = ESCAPED_BYTES * (videos[change.row].name & LONGEST) + QUOTING_BYTES
                    if change.rendition == NONE:
                        out.moves[moves], moves = change, moves + 1
                        size += id_bytes * (1 + change.prefetched)
                        middle += not change.admitted
                        edge.writes += change.admitted
                        edge.moves_since_contents += 1
                    else:
                        out.stretches[stretches], stretches = change, stretches + 1
                        size += POSITION_BYTES
                        if not (done and _continues(net, done)):
                            length = renditions[change.rendition].name & LONGEST
                            size += id_bytes + ESCAPED_BYTES * length
                    done += 1
                edge.seq += 1
                out.seq[changes], out.time[changes] = edge.seq, second
                out.bounds[2 * changes + 1], out.bounds[2 * changes + 2] = middle, moves
                changes += 1
                out.stretch_starts[changes] = stretches
            first = beyond
        out.starts[number + 1] = changes


@inlined
def _continues(net: Rows[Change], i: int) -> bool:
    """Whether a change is a further bound of the rendition before it."""
    return net[i].rendition == net[i - 1].rendition != NONE and net[i].row == net[i - 1].row


@inlined
def _write_net(videos: Rows[Video], pending: Records, net: Records) -> int:
    """Write a second's net evictions, then its net admissions, then its bounds. Count them."""
    written = 0
    for i in range(len(pending)):
        if pending[i].rendition == NONE:
            videos[pending[i].row].net += 1 if pending[i].admitted else -1
    for sign in (-1, 1):
        for i in range(len(pending)):
            if videos[pending[i].row].net == sign:
                videos[pending[i].row].net, net[written] = 0, pending[i]
                written += 1
    for i in range(len(pending)):
        if pending[i].rendition != NONE:
            net[written] = pending[i]
            written += 1
    return written
