"""What the decisions say of a video. They are current, where intensities wait for a tick."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hrs_cache.mirror import CacheMirror


@dataclass(frozen=True)
class Standing:
    """One video at one edge, by the latest decision."""

    video: str
    edge: str
    time: float
    cached: bool
    since: float | None  # when it was admitted or evicted, if the messages go back that far
    suspension: str | None  # why the agent is told to leave the cache alone
    part: str | None = None  # if a URL was given
    keeps_part: bool | None = None


class Decided:
    """Follows one edge's decisions."""

    def __init__(self, followed: Sequence[str]) -> None:
        self._followed, self.mirror = {*followed}, CacheMirror()
        self._changed_at: dict[str, float] = {}
        self._suspended_until, self._reason = -math.inf, ""

    def apply(self, message: dict[str, Any]) -> None:
        update = self.mirror.apply(message)
        if message["type"] == "change":
            for video in self._followed.intersection([*update.admit, *update.evict]):
                self._changed_at[video] = message["time"]
        elif message["type"] == "suspend":
            self._suspended_until, self._reason = message["until"], message.get("reason", "")

    def knows(self, video: str) -> bool:
        return video in self._changed_at or video in self.mirror.videos

    def standing(self, video: str, edge: str, part: str | None) -> Standing | None:
        mirror = self.mirror
        if not mirror.in_step or mirror.time is None:
            return None
        suspension = self._reason if self._suspended_until > mirror.time else None
        cached, since = video in mirror.videos, self._changed_at.get(video)
        keeps_part = None if part is None else mirror.wants(video, part)
        return Standing(video, edge, mirror.time, cached, since, suspension, part, keeps_part)
