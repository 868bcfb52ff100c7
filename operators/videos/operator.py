"""The operator keyed by video: requests in, each video's Φ, Ψ, Γ and N at each edge out."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from operators.records import Refit
from operators.settings import ModelSettings
from operators.stream.event_time import EventTimeLogic
from operators.stream.key_groups import Parcel
from operators.stream.requests import KeyedRequests
from operators.stream.snapshots import Snapshot
from operators.stream.updates import Updates
from operators.trained import TrainedModel
from operators.videos.group import VideoGroup


class IntensityLogic(EventTimeLogic[KeyedRequests, Parcel[Updates] | Refit]):
    def __init__(
        self,
        settings: ModelSettings,
        trained: TrainedModel | None,
        timer: Callable[[], float],
        prefetches: bool,
        resume: Snapshot | None,
    ) -> None:
        self._groups = settings.key_groups
        self._videos = VideoGroup(settings, trained, timer, introduces=prefetches)
        super().__init__(KeyedRequests, resume)

    def advance(self, rows: KeyedRequests, finished: bool) -> Iterable[Parcel[Updates] | Refit]:
        updates, refits = self._videos.advance(in_order(rows), self.through)
        yield from (replace(refit, subject=f"key group {self.group}") for refit in refits)
        yield Parcel(self.group, self._groups, updates, self.through, finished)

    def snapshot_state(self) -> Snapshot:
        return self._videos.snapshot()

    def restore_state(self, snapshot: Snapshot) -> None:
        self._videos.restore(snapshot)


def in_order(requests: KeyedRequests) -> KeyedRequests:
    """Sort by time. Ties go by their content, since their order of arrival is an accident."""
    order = np.argsort(requests.due, kind="stable")
    same = np.diff(requests.due[order]) == 0
    if same.any():
        places = np.flatnonzero(np.append(same, False) | np.append(False, same))
        r = requests[order[places]]
        ranks = np.lexsort((r.size, r.negative, r.time, r.edge_key, r.video_key, r.due))
        order[places] = order[places][ranks]
    return requests[order]
