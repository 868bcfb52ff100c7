"""From wanted stretches to their bounds, the positions where wanted ranges start and end.

A video whose stretches change is listed. When that second is over, the bounds of its changed
renditions are appended to the pending changes, from which
`output/changes.py` makes the second's message.
"""

import numpy as np

from operators.edges.parts.tables import PartArrays, PartEdge, PartVideo, first_position
from operators.edges.tables import ChangeList, append_change
from operators.model.arrays import Ints
from operators.model.compiled import compiled, inlined
from operators.stream.record import NONE, Rows


@inlined
def note_change(edge: PartEdge, video: PartVideo, row: int, now: float) -> None:
    if not video.is_listed and video.first_stretch != NONE:
        video.is_listed, video.next_listed, edge.first_listed = True, edge.first_listed, row
    edge.changed_at, edge.missed_by_change = np.ceil(now), edge.bytes_requested - edge.bytes_hit


@inlined
def write_listed(
    edge: PartEdge, videos: Rows[PartVideo], tables: PartArrays, changes: ChangeList
) -> None:
    while edge.first_listed != NONE:
        row, video = edge.first_listed, videos[edge.first_listed]
        edge.first_listed, video.is_listed = video.next_listed, False
        if video.place != NONE:
            _write(video, row, tables, edge.changed_at, False, changes)


@compiled
def write_all(videos: Rows[PartVideo], tables: PartArrays, rows: Ints, changes: ChangeList) -> None:
    """Write the bounds of these videos for a `contents`, changing nothing."""
    for row in rows:
        _write(videos[row], row, tables, 0.0, True, changes)


@inlined
def _write(
    video: PartVideo,
    row: int,
    tables: PartArrays,
    second: float,
    in_full: bool,
    changes: ChangeList,
) -> None:
    """Append the bounds. A rendition of which nothing is wanted gets one with no position."""
    # Consumers take all of a video that is new to them to be wanted.
    is_new = in_full or video.evicted_at < video.admitted_at == second
    number = video.first_stretch
    while number != NONE:
        rendition, start = tables.stretches[number].rendition, changes.length[0]
        wanted, changed, is_first = False, in_full, True
        while number != NONE and tables.stretches[number].rendition == rendition:
            stretch = tables.stretches[number]
            if stretch.wanted != wanted:
                bound = append_change(changes, second, row)
                bound.rendition = rendition
                bound.position = 0 if is_first else first_position(video, stretch.block)
            wanted, changed, is_first = stretch.wanted, changed or stretch.changed, False
            stretch.changed &= in_full
            number = stretch.next
        is_all_wanted = changes.length[0] == start + 1 and changes.items[start].position == 0
        if not changed or (is_new and is_all_wanted):
            changes.length[0] = start
        elif changes.length[0] == start:
            append_change(changes, second, row).rendition = rendition
