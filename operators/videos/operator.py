"""The operator keyed by video: requests in, each video's Φ, Ψ, Γ and N at each edge out."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from operators.migrations import videos_format_1
from operators.model.arrays import Flags, Floats
from operators.records import FoldedCount, Refit
from operators.settings import CacheSettings, ModelSettings
from operators.stream.duplicates import DuplicateFilter
from operators.stream.event_time import EventTimeLogic
from operators.stream.key_groups import KeyGroupBatch
from operators.stream.ordering import in_order, order_of
from operators.stream.requests import KeyedRequests
from operators.stream.snapshots import Snapshot
from operators.stream.updates import Fetches, Pins
from operators.trained import TrainedModel
from operators.videos.group import VideoGroup
from operators.videos.viewings import ViewingTracker

# If a second brings a key group more requests than this, they all take effect at its end. A video
# then makes one update per edge, however many requests it had. Decisions go by the second anyway.
CROWDED = 8192


class IntensityLogic(EventTimeLogic[KeyGroupBatch | Refit | FoldedCount]):
    def __init__(
        self,
        model: ModelSettings,
        cache: CacheSettings,
        trained: TrainedModel | None,
        timer: Callable[[], float],
        resume: Snapshot | None,
    ) -> None:
        self._model, self._parts = model, cache.parts
        self._viewings, self._folded = ViewingTracker(model.viewing_gap, cache.parts), 0
        self._duplicates = DuplicateFilter()
        self._videos = VideoGroup(model, trained, timer, cache)
        super().__init__((KeyedRequests,), resume)

    def advance(
        self, rows: list[Any], finished: bool
    ) -> Iterable[KeyGroupBatch | Refit | FoldedCount]:
        requests, fetches = in_order(rows.pop()), Fetches.none()
        is_pin = requests.pinned_until != 0
        pins = Pins.selected_from(requests[is_pin])
        requests = requests[~is_pin] if len(pins) else requests
        if (copies := self._duplicates.copies(requests)).any():
            requests = requests[~copies]
        starts = self._viewings.starts(requests)
        if self._model.pooled and (crowded := _in_crowded_seconds(requests.due)).any():
            requests = replace(requests, due=np.where(crowded, np.ceil(requests.due), requests.due))
            order = order_of(requests)
            requests, starts = requests[order], starts[order]
        viewings = requests if starts.all() else requests[starts]
        if self._parts:
            r = requests[~requests.negative] if requests.negative.any() else requests
            fetches = Fetches.selected_from(r)
            viewings = replace(viewings, size=np.zeros_like(viewings.size))
        else:
            self._folded += len(requests) - len(viewings)
        updates, refits = self._videos.advance(viewings, self.through)
        yield from (replace(refit, subject=f"key group {self.group}") for refit in refits)
        if (duplicates := self._duplicates.dropped()) or self._folded:
            yield FoldedCount(self.group, self._folded, duplicates)
        yield KeyGroupBatch(
            self.group, self._model.key_groups, (updates, fetches, pins), self.through, finished
        )

    def snapshot_state(self) -> Snapshot:
        viewings = {"viewings": self._viewings.snapshot(), "folded": self._folded}
        return self._videos.snapshot() | viewings | {"duplicates": self._duplicates.snapshot()}

    def restore_state(self, snapshot: Snapshot) -> None:
        self._videos.restore(snapshot)
        self._viewings.restore(snapshot["viewings"])
        self._folded = snapshot["folded"]
        if "duplicates" in snapshot:
            self._duplicates.restore(snapshot["duplicates"])

    def migrated(self, snapshot: Snapshot) -> Snapshot:
        return videos_format_1.migrated(snapshot, self.snapshot_state(), self._model)


def _in_crowded_seconds(due: Floats) -> Flags:
    seconds = np.ceil(due)
    return np.isin(seconds, np.unique(seconds[CROWDED:][seconds[CROWDED:] == seconds[:-CROWDED]]))
