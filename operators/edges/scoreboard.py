"""An edge's totals, with hits counted as an edge would see them: decisions act after a delay."""

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled
from operators.records import Tally
from operators.stream.snapshots import Stored
from operators.stream.updates import NEGATIVE, REFIT_FAILED, REFITTED, REQUEST, Updates

TOTALS = ("requests", "negatives", "hits", "writes", "prefetches", "refits", "failed_refits")


class Scoreboard(Stored):
    STORED = (*TOTALS, "pending_time", "pending_row", "pending_admitted")

    def __init__(self, delay: float) -> None:
        self._delay = float(delay)
        self.requests = self.negatives = self.hits = self.writes = self.prefetches = 0
        self.refits = self.failed_refits = 0
        # Decisions that have not acted yet.
        self.pending_time = np.empty(0)
        self.pending_row: Ints = np.empty(0, np.int64)
        self.pending_admitted = np.empty(0, np.bool_)

    def decided(self, time: Floats, bounds: Ints, rows: Ints) -> None:
        """Note changes, laid out as in `Changes`."""
        lengths = np.diff(bounds)
        admitted = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
        self.pending_time = np.append(self.pending_time, np.repeat(np.repeat(time, 2), lengths))
        self.pending_row = np.append(self.pending_row, rows)
        self.pending_admitted = np.append(self.pending_admitted, admitted)
        self.writes += int(lengths[1::2].sum())

    def count(self, serving: Flags, rows: Ints, updates: Updates, through: float) -> None:
        """Count updates, once the changes of their seconds have been noted."""
        kinds = np.bincount(updates.kind, minlength=REFIT_FAILED + 1)
        self.requests += int(kinds[REQUEST])
        self.negatives += int(kinds[NEGATIVE])
        if kinds[REFITTED:].any():  # each key group refits its own videos
            self.refits += len(np.unique(updates.due[updates.kind >= REFITTED]))
            self.failed_refits += len(np.unique(updates.due[updates.kind == REFIT_FAILED]))
        pending = self.pending_time + self._delay, self.pending_row, self.pending_admitted
        hits, acted = _play(serving, rows, updates.due, updates.kind, *pending, through)
        self.hits += hits
        self.pending_time, self.pending_row = self.pending_time[acted:], self.pending_row[acted:]
        self.pending_admitted = self.pending_admitted[acted:]

    def tally(self, edge: str, watermark: float) -> Tally:
        return Tally(edge, watermark, **{name: getattr(self, name) for name in TOTALS})


@compiled
def _play(
    serving: Flags,
    rows: Ints,
    due: Floats,
    kind: Ints,
    acts_at: Floats,
    decided_rows: Ints,
    admitted: Flags,
    through: float,
) -> tuple[int, int]:
    hits = acted = 0
    for i in range(len(rows) + 1):
        now = due[i] if i < len(rows) else through
        while acted < len(acts_at) and acts_at[acted] < now:
            serving[decided_rows[acted]] = admitted[acted]
            acted += 1
        if i < len(rows) and kind[i] == REQUEST:
            hits += serving[rows[i]]
    return hits, acted
