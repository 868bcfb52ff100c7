"""Under --parts: how often each byte that a video holds is expected to be asked for.

    density = trust × (expected viewings + STREAMING_WEIGHT × streaming / bytes held)

`streaming` is the bytes per hour that the video's hits serve just now: a viewer who is behind
another will go on to the parts that the other has fetched. `trust` is 1 unless new viewers have
been seen to leave the older parts alone, as on a live channel. It then falls toward 0, so the video
is evicted when room is needed, and comes back with its newest parts alone.
"""

import math
from typing import Any

from operators.model.compiled import inlined
from operators.model.kernels import kernel
from operators.stream.schedule import HOUR

STREAMING_SECONDS, STREAMING_WEIGHT = 120.0, 0.5
# A part is old this long after it was fetched. Live viewers are closer together than that.
OLD_SECONDS = 300.0
# A video is trusted fully if each viewing reads again this share of the bytes held.
USUAL_REREAD = 0.03
CONVINCING_VIEWINGS, REMEMBERED_VIEWINGS = 8.0, 64.0


@inlined
def density(video: Any, expected: float, now: float) -> float:
    if video.streaming:
        left = kernel(1 / STREAMING_SECONDS, now - video.fetched_at)
        expected += STREAMING_WEIGHT * video.streaming * left / video.size
    if video.reread >= USUAL_REREAD * video.offered:
        return expected
    seen = video.reread / (USUAL_REREAD * video.offered)
    doubt = math.exp(-((video.audience / CONVINCING_VIEWINGS) ** 2))
    return expected * (seen + (1 - seen) * doubt)


@inlined
def note_fetch(video: Any, now: float) -> None:
    if video.streaming:
        video.streaming *= kernel(1 / STREAMING_SECONDS, now - video.fetched_at)
    video.fetched_at = now


@inlined
def note_hit(video: Any, size: int, age: float) -> None:
    video.streaming += size * HOUR / STREAMING_SECONDS
    if age > OLD_SECONDS:
        video.reread += size


@inlined
def note_viewings(video: Any, count: int, now: float) -> None:
    """Count new viewers of a held video, once it has had time to gather old parts."""
    if now - video.admitted_at > 2 * OLD_SECONDS:
        left = kernel(1 / REMEMBERED_VIEWINGS, count)
        video.reread *= left
        video.offered = video.offered * left + count * video.size
        video.audience += count


@inlined
def start_afresh(video: Any) -> None:
    video.streaming = video.reread = video.offered = video.audience = 0
