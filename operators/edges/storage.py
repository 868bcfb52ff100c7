"""Owns a group's arrays between calls to compiled code, and gives them room to grow."""

import numpy as np

from operators.edges import calibration, rhythms
from operators.edges.decisions import REACH_PERCENTS
from operators.edges.refit_window import RefitWindow
from operators.edges.tables import (
    EDGE,
    FLIP,
    REACH_ROWS,
    VIDEO,
    AppendList,
    EdgeArrays,
    EdgeRules,
)
from operators.model.arrays import Flags, Ints, Records
from operators.model.intensity import Model
from operators.model.kernels import PHI
from operators.model.timing import AgeModel
from operators.stream.snapshots import Persistent, Snapshot
from operators.stream.table import NONE, NamedTable, grown, renumbered


class EdgeStorage(Persistent):
    STORED = ("edges", "videos", "window", "heap_keys", "heap_rows")

    def __init__(self, model: Model, rules: EdgeRules, window_requests: int) -> None:
        self._model, self._rules = model, rules
        scales = len(model.rates) - 2
        self.window = RefitWindow(scales, window_requests)
        neutral = AgeModel.neutral()
        self._timing = {
            "rhythms": neutral.rhythm,
            "outlooks": neutral.rhythm,
            "rhythm_counts": rhythms.BLANK_COUNTS,
            "calibrations": neutral.calibration,
            "calibration_counts": calibration.BLANK_COUNTS,
        }
        self.edges = NamedTable(
            EDGE,
            weights=model.weights,
            means=np.ones(scales + 2),
            **self._timing,
            **{n: np.zeros((rows * rules.parts, 2), np.float32) for n, rows in REACH_ROWS.items()},
            **self.window.edge_vectors,
        )
        self.videos = NamedTable(
            VIDEO,
            state=np.zeros(PHI + 2 * scales, np.float32),
            terms=np.zeros(scales + 2, np.float32),
            **({"furthest": np.full(len(REACH_PERCENTS) + 1, NONE)} if rules.partial else {}),
        )
        self.heap_keys, self.heap_rows = np.empty(0), np.empty(0, np.int32)
        self._changed = AppendList(np.empty(0, np.int64), np.zeros(1, np.int64))
        self._flips = FLIP[:0]
        self._scratch = np.empty(2 * scales + 1)
        self._state_scratch = np.empty(PHI + 2 * scales, np.float32)

    def open(self, admissions: Ints | int = 0) -> EdgeArrays:
        """Return the arrays, with room at each edge for its candidates and these admissions."""
        edges = self.edges.records
        needed = edges["held"] + edges["candidates"] + admissions
        flips = self._flips_with_room(FLIP[:0], int(2 * needed.sum()))
        needed = np.where(edges["in_bytes"], needed, np.minimum(needed, edges["capacity"]))
        if (needed > edges["heap_room"]).any():
            self._spread_heaps(np.maximum(edges["heap_room"], needed + needed // 2 + 16))
        self._changed = self._changed._replace(items=grown(self._changed.items, len(self.videos)))
        return EdgeArrays(
            self._model,
            self._rules,
            edges,
            self.edges.vectors("weights"),
            self.edges.vectors("means"),
            self.edges.vectors("rhythms"),
            self.edges.vectors("outlooks"),
            self.edges.vectors("rhythm_counts"),
            self.edges.vectors("calibrations"),
            self.edges.vectors("calibration_counts"),
            self.edges.vectors("stretch_reach"),
            self.edges.vectors("whole_reach"),
            self.videos.records,
            self.videos.vectors("state"),
            self.videos.vectors("terms"),
            self.heap_keys,
            self.heap_rows,
            self.edges.field("held"),
            self.videos.field("place"),
            self._scratch,
            self._state_scratch,
            AppendList(flips, np.zeros(1, np.int64)),
            self._changed,
        )

    def with_room_for_flips(self, group: EdgeArrays, count: int) -> EdgeArrays:
        """Return the open arrays, with room for this many more flips."""
        items = self._flips_with_room(group.flips.filled, count)
        return group._replace(flips=group.flips._replace(items=items))

    def take_changed(self, ticks: Flags) -> Ints:
        """Return the videos that changed at the edges marked, and start their lists afresh."""
        rows, videos = self._changed.filled.copy(), self.videos.records
        is_taken = ticks[videos["edge"][rows]]
        self._list_changed(rows[~is_taken])
        rows = rows[is_taken]
        videos["changed"][rows] = False
        return rows

    def keep_videos(self, wanted: Flags) -> Ints:
        """Drop the others, none of which is held or changed. Return the rows' new numbers."""
        new_rows = self.videos.keep(wanted)
        places = self._heap_places()
        self.heap_rows[places] = new_rows[self.heap_rows[places]]
        self._list_changed(renumbered(self._changed.filled, new_rows))
        return new_rows

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"changed": self._changed.filled}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._changed = AppendList(snapshot["changed"], np.array([len(snapshot["changed"])]))
        # What has been switched off since must not go on acting.
        for name, blank in self._timing.items():
            if not (self._rules.calibrates if "calibration" in name else self._rules.rhythms):
                self.edges.vectors(name)[:] = blank
        self.edges.records["has_rhythm"] &= self._rules.rhythms

    def _flips_with_room(self, filled: Records, count: int) -> Records:
        """One array serves every step. Most of it is never touched, and so takes no memory."""
        if len(self._flips) < len(filled) + count:
            self._flips = grown(filled, len(filled) + count)
        return self._flips

    def _list_changed(self, rows: Ints) -> None:
        self._changed.items[: len(rows)], self._changed.length[0] = rows, len(rows)

    def _heap_places(self) -> Ints:
        """Return where in the heap arrays all held videos are."""
        edges = self.edges.records
        shifts = edges["heap_start"] - (np.cumsum(edges["held"]) - edges["held"])
        return np.arange(edges["held"].sum()) + np.repeat(shifts, edges["held"])

    def _spread_heaps(self, rooms: Ints) -> None:
        edges, old = self.edges.records, self._heap_places()
        edges["heap_room"], edges["heap_start"] = rooms, np.cumsum(rooms) - rooms
        keys, rows = np.zeros(rooms.sum()), np.full(rooms.sum(), NONE, np.int32)
        new = self._heap_places()
        keys[new], rows[new] = self.heap_keys[old], self.heap_rows[old]
        self.heap_keys, self.heap_rows = keys, rows
