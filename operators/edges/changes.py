"""From flips (admissions, evictions, bounds) to numbered changes that each fit in a message."""

from typing import NamedTuple

import numpy as np

from operators.edges.decisions import NEW_RENDITION, NEW_VIDEO, Bounds, ChangeBatch
from operators.edges.tables import FLIP, EdgeArrays
from operators.model.arrays import Floats, Ints, Records
from operators.model.compiled import compiled, inlined
from operators.stream.key_groups import grouped, without_empty
from operators.stream.names import LONGEST
from operators.stream.table import NONE, NamedTable, taken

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
    moves: Records  # the flips of videos
    stretches: Records  # and those that are bounds


def net_changes(
    group: EdgeArrays, videos: NamedTable, renditions: NamedTable, names: list[str]
) -> tuple[ChangeBatch, Records]:
    """Sum the flips of each edge and second into one change. Return the videos' net flips too."""
    flips = group.flips.filled
    order, edge_bounds = grouped(group.videos["edge"][flips["row"]], len(group.edges))
    net, *by_kind = np.empty((3, len(flips)), FLIP.dtype)
    seq, bounds, stretch_starts = np.zeros((3, 2 * len(flips) + 1), np.int64)
    starts, time = np.zeros(len(group.edges) + 1, np.int64), np.empty(len(flips))
    out = _Changes(starts, seq, time, bounds, stretch_starts, *by_kind)
    _sum(group.edges, group.videos, renditions.records, taken(flips, order), edge_bounds, net, out)
    count, (active, active_starts) = starts[-1], without_empty(starts)
    moves, stretch_starts = out.moves[: bounds[2 * count]], stretch_starts[: count + 1]
    return ChangeBatch(
        edges=[names[number] for number in active.tolist()],
        starts=active_starts,
        seq=seq[:count],
        time=time[:count],
        bounds=bounds[: 2 * count + 1],
        videos=videos.names(moves["row"]),
        prefetched=moves["prefetched"].copy(),
        stretch_starts=stretch_starts,
        stretches=bounds_of(
            out.stretches[: stretch_starts[-1]], videos, renditions, stretch_starts
        ),
    ), moves


def bounds_of(flips: Records, videos: NamedTable, renditions: NamedTable, starts: Ints) -> Bounds:
    """Name the flips that are bounds. A message begins at each of `starts`."""
    if not len(flips):
        return NO_BOUNDS
    rows, numbers, opens = flips["row"], flips["rendition"], np.full(len(flips) + 1, NEW_VIDEO)
    opens[1:-1] = np.where(
        rows[1:] != rows[:-1], NEW_VIDEO, NEW_RENDITION * (numbers[1:] != numbers[:-1])
    )
    opens[starts] = NEW_VIDEO
    names = videos.names(rows), renditions.names(numbers)
    return Bounds(*names, flips["position"].copy(), opens[:-1])


@compiled
def _sum(
    edges: Records,
    videos: Records,
    renditions: Records,
    flips: Records,
    edge_bounds: Ints,
    net: Records,
    out: _Changes,
) -> None:
    changes = moves = stretches = 0
    for number in range(len(edges)):
        edge, first, end = edges[number], edge_bounds[number], edge_bounds[number + 1]
        while first < end:
            second, beyond = flips[first].second, first
            while beyond < end and flips[beyond].second == second:
                beyond += 1
            done, written = 0, _write_net(videos, flips[first:beyond], net)
            # A change too large for one message becomes several. Its evictions come first, so the
            # cache is never over capacity in between.
            while done < written:
                middle, size = moves, 0
                while done < written and (size < MESSAGE_BYTES or _continues(net, done)):
                    flip = net[done]
                    id_bytes = ESCAPED_BYTES * (videos[flip.row].name & LONGEST) + QUOTING_BYTES
                    if flip.rendition == NONE:
                        out.moves[moves], moves = flip, moves + 1
                        size += id_bytes * (1 + flip.prefetched)
                        middle += not flip.admitted
                        edge.writes += flip.admitted
                        edge.moves_since_contents += 1
                    else:
                        out.stretches[stretches], stretches = flip, stretches + 1
                        size += POSITION_BYTES
                        if not (done and _continues(net, done)):
                            length = renditions[flip.rendition].name & LONGEST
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
def _continues(net: Records, i: int) -> bool:
    """Whether a flip is a further bound of the rendition before it."""
    return net[i].rendition == net[i - 1].rendition != NONE and net[i].row == net[i - 1].row


@inlined
def _write_net(videos: Records, flips: Records, net: Records) -> int:
    """Write a second's net evictions, then its net admissions, then its bounds. Count them."""
    written = 0
    for i in range(len(flips)):
        if flips[i].rendition == NONE:
            videos[flips[i].row].net += 1 if flips[i].admitted else -1
    for sign in (-1, 1):
        for i in range(len(flips)):
            if videos[flips[i].row].net == sign:
                videos[flips[i].row].net, net[written] = 0, flips[i]
                written += 1
    for i in range(len(flips)):
        if flips[i].rendition != NONE:
            net[written] = flips[i]
            written += 1
    return written
