"""Owns a group's arrays between calls to compiled code, and gives them room to grow."""

import math
from typing import Generic

import numpy as np

from operators.edges.demand import calibration, refit_window, rhythms
from operators.edges.demand.refit_window import RefitWindow
from operators.edges.tables import (
    Arrays,
    Change,
    ChangeList,
    E_co,
    EdgeEvents,
    EdgeRules,
    RowList,
    V_co,
)
from operators.model.arrays import Flags, Floats, Ints, Records
from operators.model.kernels import PHI
from operators.model.timing import AgeModel
from operators.presets import first_model
from operators.settings import CacheSettings, ModelSettings
from operators.stream.pages import grown
from operators.stream.record import NONE
from operators.stream.schedule import HOUR
from operators.stream.snapshots import Persistent, Snapshot
from operators.stream.table import NamedTable, renumber


class EdgeStorage(Persistent, Generic[E_co, V_co]):
    """The engine gives the classes of the records, and any further vectors."""

    STORED = ("edges", "videos", "window", "heap_keys", "heap_rows")

    arrays: Arrays[E_co, V_co]  # valid from `open` until a table gains or loses rows

    def __init__(
        self,
        model: ModelSettings,
        cache: CacheSettings,
        edge: type[E_co],
        video: type[V_co],
        edge_vectors: dict[str, Floats] | None = None,
        video_vectors: dict[str, Ints] | None = None,
    ) -> None:
        self.model, self.rules = first_model(model), _rules(model, cache)
        scales = len(self.model.rates) - 2
        self.window = RefitWindow(scales, model.window_requests)
        neutral = AgeModel.neutral()
        self._timing = {
            "rhythms": neutral.rhythm,
            "outlooks": neutral.rhythm,
            "rhythm_counts": rhythms.BLANK_COUNTS,
            "calibrations": neutral.calibration,
            "calibration_counts": calibration.BLANK_COUNTS,
        }
        self.edges = NamedTable(
            edge,
            weights=self.model.weights,
            means=np.ones(scales + 2),
            **self._timing,
            **(edge_vectors or {}),
            **self.window.edge_vectors,
        )
        self.videos = NamedTable(
            video,
            state=np.zeros(PHI + 2 * scales, np.float32),
            terms=np.zeros(scales + 2, np.float32),
            **(video_vectors or {}),
        )
        self.heap_keys, self.heap_rows = np.empty(0), np.empty(0, np.int32)
        self._changed = RowList(np.empty(0, np.int64), np.zeros(1, np.int64))
        # One array serves every step. Most of it is never touched, and so takes no memory.
        self._changes = Change.array(0)
        self._scratch = np.empty(2 * scales + 1)
        self._state_scratch = np.empty(PHI + 2 * scales, np.float32)

    def open(self, admissions: Ints | int = 0) -> Arrays[E_co, V_co]:
        """Renew `arrays`, with no pending changes and with room at each edge for admissions."""
        edges = self.edges.records
        needed = edges["held"] + admissions
        if len(self._changes) < 2 * needed.sum():
            self._changes = grown(self._changes[:0], int(2 * needed.sum()))
        needed = np.where(edges["in_bytes"], needed, np.minimum(needed, edges["capacity"]))
        if (needed > edges["heap_room"]).any():
            self._spread_heaps(np.maximum(edges["heap_room"], needed + needed // 2 + 16))
        self._changed = self._changed._replace(items=grown(self._changed.items, len(self.videos)))
        self.arrays = Arrays(
            self.model,
            self.rules,
            edges,
            self.edges.vectors("weights"),
            self.edges.vectors("means"),
            self.edges.vectors("rhythms"),
            self.edges.vectors("outlooks"),
            self.edges.vectors("rhythm_counts"),
            self.edges.vectors("calibrations"),
            self.edges.vectors("calibration_counts"),
            self.videos.records,
            self.videos.vectors("state"),
            self.videos.vectors("terms"),
            self.heap_keys,
            self.heap_rows,
            self.edges.field("held"),
            self.videos.field("place"),
            self._scratch,
            self._state_scratch,
            ChangeList(self._changes, np.zeros(1, np.int64)),
            self._changed,
        )
        return self.arrays

    def begin_step(self, events: EdgeEvents, admissions: Ints) -> Arrays[E_co, V_co]:
        """Open the arrays, and store the updates' states."""
        group = self.open(admissions)
        window = self.window.open(self.edges, int(events.events.sum()))
        if len(events.row):
            refit_window.observe(group, window, events)
        return group

    @property
    def pending_changes(self) -> Records:
        return self.arrays.pending_changes.filled

    def reserve_changes(self, count: int) -> None:
        """Give the open arrays room for this many more changes."""
        pending = self.arrays.pending_changes
        if len(self._changes) < pending.length[0] + count:
            self._changes = grown(pending.filled, pending.length[0] + count)
            self.arrays = self.arrays._replace(
                pending_changes=ChangeList(self._changes, pending.length)
            )

    def heap_of(self, edge: int) -> slice:
        """Return where an edge's held videos are in the heap arrays."""
        start, length = (self.edges.records[name][edge] for name in ("heap_start", "held"))
        return slice(start, start + length)

    def held(self, edge: int) -> Ints:
        return self.heap_rows[self.heap_of(edge)].astype(np.int64)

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
        watched = np.flatnonzero(self.videos.records["watched"] & ~wanted)
        refit_window.stop_watching(self.arrays, self.window.open(self.edges, 0), watched)
        new_rows = self.videos.keep(wanted)
        places = self._heap_places()
        self.heap_rows[places] = new_rows[self.heap_rows[places]]
        renumber(self._changed.filled, new_rows)
        return new_rows

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"changed": self._changed.filled}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._changed = RowList(snapshot["changed"], np.array([len(snapshot["changed"])]))
        # What has been switched off since must not go on acting.
        for name, blank in self._timing.items():
            if not (self.rules.calibrates if "calibration" in name else self.rules.rhythms):
                self.edges.vectors(name)[:] = blank
        self.edges.records["has_rhythm"] &= self.rules.rhythms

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


def _rules(model: ModelSettings, cache: CacheSettings) -> EdgeRules:
    prefetches, budget = model.pooled and cache.prefetch_budget > 0, cache.budget
    return EdgeRules(
        pooled=model.pooled,
        saves_bytes=cache.saves_bytes,
        default_size=cache.default_bytes,
        delay=float(cache.delay),
        tick=float(min(model.tick_hours, cache.prefetch_hours if prefetches else math.inf) * HOUR),
        refit_window=float(model.refit_hours * HOUR),
        horizon=float(model.horizon),
        longest_horizon=float(model.forget_after),
        rhythms=model.pooled and model.rhythms,
        calibrates=model.pooled and model.calibration,
        has_budget=any(budget),
        share_of_misses=budget.share_of_misses,
        drive_writes=budget.drive_writes,
    )
