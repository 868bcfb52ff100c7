"""The state of an edge's videos, rebuilt from its `intensities` messages."""

import dataclasses
from typing import Any

import numpy as np

from hrs_cache.mirror import CacheMirror
from operators.edges.output.decisions import EdgeIntensities
from operators.model.arrays import Ints
from pipeline.explain.ranking import Explanation, Ranking

SENT_AT = "sent_at"  # an extra column: the time of the message that a row came from


class IntensityHistory:
    """Keeps the latest row for each of an edge's videos, and a timeline of one `followed`."""

    def __init__(self, *followed: str) -> None:
        self._followed = followed  # the first of these that is known
        self._rows: dict[str, int] = {}
        self._columns: dict[str, Any] = {}  # with spare rows beyond those of `_rows`
        self._timeline: dict[float, Explanation] = {}
        self.mirror: CacheMirror | None = None  # under --partial, as of the latest message
        self.latest: EdgeIntensities | None = None

    def add(self, tick: EdgeIntensities) -> None:
        """Apply a message. A restarted job repeats some, and the later copy counts."""
        new = {name: value for name, value in vars(tick).items() if isinstance(value, np.ndarray)}
        new[SENT_AT] = np.full(len(tick.videos), float(tick.time))
        new.setdefault("pinned_until", np.zeros(len(tick.videos)))  # sent only with a pin
        if _layout(new) != _layout(self._columns):  # the first message, or a job with another model
            self._rows, self._timeline = {}, {}
            self._columns = {name: column[:0] for name, column in new.items()}
        elif self.latest and tick.time < self.latest.time:
            self._rewind(tick.time)
        rows = [self._rows.setdefault(video, len(self._rows)) for video in tick.videos.tolist()]
        for name, column in self._columns.items():
            if len(column) < len(self._rows):
                self._columns[name] = np.resize(column, (2 * len(self._rows), *column.shape[1:]))
            self._columns[name][rows] = new[name]
        self.latest = tick
        if followed := next(filter(self.knows, self._followed), None):
            self._extend_timeline(self._rows[followed])

    def knows(self, video: str) -> bool:
        return video in self._rows

    @property
    def timeline(self) -> list[Explanation]:
        """The followed video at each tick. For speed, it is ranked among the cached videos only."""
        moments = list(self._timeline.values())
        return [moment for moment in moments if moment.video == moments[-1].video]

    def ranking(self) -> Ranking:
        return self._ranking_of(slice(len(self._rows)))

    def explain(self, video: str) -> Explanation | None:
        """Explain a video as of the latest message, or return None if none has named it."""
        return self.ranking().explain(self._rows[video]) if video in self._rows else None

    def _rewind(self, time: float) -> None:
        """Drop all from `time` on. A restarted job will send it again, and a new job may differ."""
        kept = np.flatnonzero(self._columns[SENT_AT][: len(self._rows)] < time)
        self._columns = {name: column[kept] for name, column in self._columns.items()}
        self._rows = {video: row for row, video in enumerate(self._columns["videos"])}
        self._timeline = {at: moment for at, moment in self._timeline.items() if at < time}

    def _extend_timeline(self, row: int) -> None:
        cached = np.flatnonzero(self._columns["cached"][: len(self._rows)])
        moment = self._ranking_of(np.append(row, cached[cached != row])).explain(0)
        self._timeline[moment.time] = moment

    def _ranking_of(self, rows: Ints | slice) -> Ranking:
        columns = {name: column[rows] for name, column in self._columns.items() if name != SENT_AT}
        assert self.latest
        return Ranking(dataclasses.replace(self.latest, **columns), self.mirror)


def _layout(columns: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: column.shape[1:] for name, column in columns.items()}
