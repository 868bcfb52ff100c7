"""Sessionization: groups a client's segment and range requests into viewings.

The model counts viewings, so that a long video does not look more popular than a short one.
"""

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled
from operators.stream.record import NONE, Keyed, Rows
from operators.stream.requests import KeyedRequests
from operators.stream.schedule import DAY
from operators.stream.snapshots import Persistent
from operators.stream.table import Table, pair_keys

ENTRY_SECONDS = DAY
# For this long a player may fetch its first position again: as audio, or in another rendition.
STARTUP_SECONDS = 15.0
MIN_SWEEP_ROWS = 4096


class Viewing(Keyed):
    """An open viewing, keyed by client, video and edge; or an entry point, keyed by part."""

    until: float = -np.inf
    download: int = 0
    began_at: float = -np.inf
    first_position: int = NONE


class ViewingTracker(Persistent):
    """Tracks the open viewings. Rows must arrive in the order that `in_order` gives.

    A row continues a viewing if its client requested the same video at the same edge within `gap`
    seconds. With `parts` but no client, a viewing starts when the whole video has been idle for
    `gap`. The part that it starts with, usually a manifest or a first segment, is remembered as an
    entry point, and any later request for that part starts a viewing too.

    Many viewers may share one address. So a client who goes back to the earliest position of their
    open viewing starts another.
    """

    STORED = ("open",)

    def __init__(self, gap: float, parts: bool = False) -> None:
        self._gap, self._parts = float(gap), parts
        self.open = Table(Viewing)
        self._sweep_at = MIN_SWEEP_ROWS

    def starts(self, requests: KeyedRequests) -> Flags:
        """Mark the rows that start a viewing, and those that cannot belong to one."""
        r, starts = requests, np.ones(len(requests), np.bool_)
        groupable = ~r.negative if self._parts else ~r.negative & (r.client != 0) & (r.part != 0)
        if not self._gap or not groupable.any():
            return starts
        rows = slice(None) if groupable.all() else np.flatnonzero(groupable)
        due, part, client = r.due[rows], r.part[rows], r.client[rows]
        pair = pair_keys(r.video_key[rows], r.edge_key[rows])
        viewing, _ = self.open.add(pair_keys(client, pair))
        entry = viewing.copy()
        if len(unknown := np.flatnonzero(client == 0)):
            entry[unknown], _ = self.open.add(pair_keys(pair[unknown], part[unknown] | 1))
        marked = np.empty(len(due), np.bool_)
        download = part * r.whole_file[rows]
        is_placed = (r.rendition.lengths[rows] > 0) & (client != 0)
        position = np.where(is_placed, r.position[rows], NONE)
        _mark_starts(self.open.records, viewing, entry, due, download, position, self._gap, marked)
        starts[rows] = marked
        if len(self.open) > self._sweep_at:  # when this happens affects no decision
            self.open.keep(self.open.records["until"] >= due[-1])
            self._sweep_at = 2 * len(self.open) + MIN_SWEEP_ROWS
        return starts


@compiled
def _mark_starts(
    known: Rows[Viewing],
    rows: Ints,
    entries: Ints,
    due: Floats,
    download: Ints,
    position: Ints,
    gap: float,
    starts: Flags,
) -> None:
    for i in range(len(rows)):
        viewing = known[rows[i]]
        # Fetching the same whole file twice in a row is a second viewing.
        starts[i] = due[i] > viewing.until or 0 != download[i] == viewing.download
        if starts[i]:
            viewing.first_position = NONE
        if position[i] != NONE and viewing.first_position == NONE:
            viewing.began_at, viewing.first_position = due[i], position[i]
        elif NONE != position[i] <= viewing.first_position:
            if due[i] > viewing.began_at + STARTUP_SECONDS:
                starts[i], viewing.began_at = True, due[i]
            viewing.first_position = position[i]
        viewing.until, viewing.download = due[i] + gap, download[i]
        if entries[i] != rows[i] and (starts[i] or due[i] <= known[entries[i]].until):
            starts[i], known[entries[i]].until = True, due[i] + ENTRY_SECONDS
