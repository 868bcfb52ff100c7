"""The consumer's side of `hrs.decisions`: what one edge should hold."""

import re
from bisect import bisect_right
from collections.abc import KeysView
from typing import Any, NamedTuple

from hrs_cache.decisions import Change, Contents, Stretches, read_decision

_NUMBER = re.compile("[0-9]{1,19}")
_AFTER_TRACK = re.compile("(?<=[0-9])[0-9]{1,19}")  # ffmpeg's stream_17.ts is stream_1*.ts
_LAST_BYTE = re.compile(r"(?<=[0-9])-[0-9]+\Z")  # the rendition of `bytes=0-99` is `bytes=*-`
_WHOLE = [0]  # the bounds of a rendition that no message has named


class Update(NamedTuple):
    """What a cache must do to keep up with its mirror: evict first, then admit."""

    admit: list[str]
    evict: list[str]


class CacheMirror:
    """Follows one edge's decisions from any point of the topic, and converges on its contents.

    Give `apply` every message of the edge, in the topic's order. Repeats are skipped. After a
    late join or a gap the mirror stands still until the next whole `contents`: to apply changes
    across a gap would miss evictions, and overfill the cache.

    >>> mirror = CacheMirror()
    >>> head = {"v": 1, "edge": "A", "time": 1700000000}
    >>> mirror.apply({**head, "type": "change", "seq": 8, "admit": ["b"], "evict": []})
    Update(admit=[], evict=[])
    >>> mirror.apply({**head, "type": "contents", "seq": 8, "videos": ["a", "b"]})
    Update(admit=['a', 'b'], evict=[])
    >>> mirror.in_step
    True
    """

    def __init__(self) -> None:
        self.seq = 0  # the change that `videos` is as of
        self.time: float | None = None  # of the last message applied
        self.trimmed: list[str] = []  # the videos from which the last message took a stretch
        self.prefetched: list[str] = []  # those that it admitted ahead of demand
        self._videos: dict[str, None] = {}
        self._stretches: Stretches = {}
        self._highest_seq = 0
        self._parts: list[Contents] = []

    @property
    def videos(self) -> KeysView[str]:
        """The last `contents`, best first, and then what was admitted since."""
        return self._videos.keys()

    @property
    def stretches(self) -> Stretches:
        """The bounds by video and rendition, as a `contents` would give them. Do not change it."""
        return self._stretches

    @property
    def in_step(self) -> bool:
        """Whether `videos` is known to be the true contents, as of the last message seen."""
        return self.time is not None and self.seq == self._highest_seq

    @property
    def partial(self) -> bool:
        """Whether the messages have named stretches of some video in `videos`."""
        return bool(self._stretches)

    def wants(self, video: str, part: str) -> bool:
        """Whether the edge should keep this part of a video, such as `720p/seg-5.ts`.

        Unless the job runs with --partial, this is `video in mirror.videos`.
        """
        if renditions := self._stretches.get(video):
            ranged = _LAST_BYTE.sub("-", part)
            for name, digits in ((part, _NUMBER), (ranged, _NUMBER), (part, _AFTER_TRACK)):
                for number in digits.finditer(name):
                    bounds = renditions.get(f"{name[: number.start()]}*{name[number.end() :]}")
                    if bounds is not None:
                        return _covers(bounds, int(number[0]))
        return video in self._videos

    def apply(self, message: dict[str, Any]) -> Update:
        """Take one parsed JSON message. Raises ValueError, and changes nothing, if malformed."""
        return self.apply_checked(read_decision(message))

    def apply_checked(self, decision: Change | Contents | None) -> Update:
        """Take a message that `read_decision` has checked already."""
        self.trimmed, self.prefetched = [], []
        match decision:
            case Change() as change if self._follows_on(change):
                return self._apply_change(change)
            case Contents() as contents if self._completes(contents):
                return self._replace(contents)
        return Update([], [])

    def _follows_on(self, change: Change) -> bool:
        self._highest_seq = max(self._highest_seq, change.seq)
        # A change that does not fit belongs to another history, whatever its number.
        return (
            change.seq == self.seq + 1
            and all(video in self._videos for video in change.evict)
            and not any(video in self._videos for video in change.admit)
        )

    def _apply_change(self, change: Change) -> Update:
        for video in change.evict:
            self._videos.pop(video, None)
            self._stretches.pop(video, None)
        self.trimmed, self.prefetched = self._losing(change.stretches), change.prefetch
        self._videos.update(dict.fromkeys(change.admit))
        self._restate(change.stretches)
        self.seq, self.time = change.seq, change.time
        return Update(change.admit, change.evict)

    def _completes(self, part: Contents) -> bool:
        # Part 1 always starts afresh: a restarted job may cut the same `seq` into other parts.
        if part.part == 1:
            self._parts = [part]
        elif self._parts and _continues(self._parts[-1], part):
            self._parts.append(part)
        else:
            return False
        return part.part == part.parts

    def _replace(self, last: Contents) -> Update:
        old = self._videos
        self._videos = {video: None for part in self._parts for video in part.videos}
        stretches = {v: s for part in self._parts for v, s in part.stretches.items()}
        self.trimmed = [video for video in self._losing(stretches) if video in old]
        self._stretches, self._parts = {}, []
        self._restate(stretches)
        self.seq = self._highest_seq = last.seq
        self.time = last.time
        return Update(
            [video for video in self._videos if video not in old],
            [video for video in old if video not in self._videos],
        )

    def _losing(self, stretches: Stretches) -> list[str]:
        """Return the held videos of which these bounds leave out something that is wanted now."""
        return [
            video
            for video, renditions in stretches.items()
            if video in self._videos
            and any(
                _shrinks(self._stretches.get(video, {}).get(rendition, _WHOLE), bounds)
                for rendition, bounds in renditions.items()
            )
        ]

    def _restate(self, stretches: Stretches) -> None:
        for video, renditions in stretches.items():
            if video in self._videos:
                self._stretches.setdefault(video, {}).update(renditions)


def _covers(bounds: list[int], position: int) -> bool:
    return bisect_right(bounds, position) % 2 == 1


def _shrinks(old: list[int], new: list[int]) -> bool:
    return any(_covers(old, at) and not _covers(new, at) for at in (*old, *new))


def _continues(a: Contents, b: Contents) -> bool:
    return (a.seq, a.time, a.parts, a.part + 1) == (b.seq, b.time, b.parts, b.part)
