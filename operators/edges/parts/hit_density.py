"""How often each byte of a video that is held whole is expected to be asked for.

    density = trust × (λ × reach + streaming + following)

λ is for viewers yet to come, and reach is the share of the held bytes that each will read. An edge
learns the usual reach by the number of parts held, and a video's own counts then shift it.

The other two terms are for viewers under way, since one who is behind another will want the parts
that the other has just fetched. `streaming` is the bytes per hour that hits serve now, per byte
held. `following` is for a viewer whose parts were fetched shortly before but not kept; it grows the
closer the two are, and lasts while both go on.

`trust` is 1 unless new viewers have been seen to leave the older parts alone, as on a live channel.
It then falls toward 0, so the video is evicted when room is needed. It returns as the old parts
leave the disk.
"""

import math

from operators.edges.parts.tables import REACH_CLASSES, REACHED, VIEWINGS, Part, PartVideo
from operators.model.arrays import Floats
from operators.model.compiled import inlined
from operators.model.kernels import decayed, kernel, octave
from operators.stream.record import NONE
from operators.stream.schedule import HOUR

# A viewer who has fetched nothing for about this long has probably left.
UNDER_WAY_SECONDS = 120.0
# Tuned, as it is not known how much of what is held a viewer under way has yet to read.
STREAMING_WEIGHT, FOLLOWING_WEIGHT = 0.5, 0.12
# A part is old this long after it was fetched. Live viewers are closer together than that.
OLD_SECONDS = 300.0
# A video is trusted fully if viewings read its old parts at this share of its reach.
TRUSTED_SHARE = 0.15
CONVINCING_VIEWINGS, REMEMBERED_VIEWINGS = 8.0, 64.0
FIRST_REACH = 0.5  # until the edge has counts of its own
PRIOR_VIEWINGS = 12.0  # the usual reach counts as much as this many viewings of the video
EDGE_VIEWINGS = 4096.0  # the edge's counts fade over this many


@inlined
def density(video: PartVideo, expected: float, now: float) -> float:
    expected *= video.reach
    if video.streaming or video.following:
        left = kernel(1 / UNDER_WAY_SECONDS, now - video.fetched_at)
        expected += video.streaming * left / max(video.size, 1)
        expected += video.following * video.leading * left * left
    return expected * video.trust


@inlined
def update_reach(curve: Floats, video: PartVideo) -> None:
    """Work out `reach` and `trust` from the counts so far."""
    counts = curve[_class_of(video)]
    usual = (counts[REACHED] + FIRST_REACH) / (counts[VIEWINGS] + 1)
    video.reach, video.trust = usual, 1
    if video.offered:
        own, viewings = video.reread / video.offered, min(video.audience, REMEMBERED_VIEWINGS)
        video.reach = (own * viewings + usual * PRIOR_VIEWINGS) / (viewings + PRIOR_VIEWINGS)
        seen = own / (TRUSTED_SHARE * usual)
        if seen < 1:
            doubt = kernel(video.audience / CONVINCING_VIEWINGS**2, video.audience)
            video.trust = seen + (1 - seen) * doubt


@inlined
def note_fetch(video: PartVideo, now: float) -> None:
    left = kernel(1 / UNDER_WAY_SECONDS, now - video.fetched_at)
    video.streaming = decayed(video.streaming, left)
    video.following, video.leading = decayed(video.following, left), decayed(video.leading, left)
    video.fetched_at = now


@inlined
def note_hit(curve: Floats, video: PartVideo, part: Part, size: int, now: float) -> None:
    if video.parts > 1:  # otherwise the viewer has read all that there is
        video.streaming += STREAMING_WEIGHT * size * HOUR / UNDER_WAY_SECONDS
    if now - part.missed_at > OLD_SECONDS:
        video.reread += size
    if video.viewed_size and part.missed_at < video.terms_request:
        curve[video.viewed_class, REACHED] += min(size / video.viewed_size, 1)


@inlined
def note_miss(video: PartVideo, age: float) -> None:
    """`age` is the time since the part's last miss, and infinite if none is remembered."""
    if age < math.inf:
        video.following = max(video.following, FOLLOWING_WEIGHT * HOUR / (age + UNDER_WAY_SECONDS))
    else:
        video.leading = 1


@inlined
def note_viewings(curve: Floats, video: PartVideo, count: int, now: float) -> None:
    """Count new viewings of a held video as chances to read what it holds."""
    video.viewed_size, video.viewed_class = video.size * (video.place != NONE), _class_of(video)
    if not video.viewed_size:
        return
    counts = curve[video.viewed_class]
    left = kernel(1 / EDGE_VIEWINGS, count)
    counts[REACHED], counts[VIEWINGS] = counts[REACHED] * left, counts[VIEWINGS] * left + count
    if now - video.admitted_at > 2 * OLD_SECONDS:  # it has had time to gather old parts
        left = kernel(1 / REMEMBERED_VIEWINGS, count)
        video.reread = decayed(video.reread, left)
        video.offered = video.offered * left + count * video.size
        video.audience += count


@inlined
def _class_of(video: PartVideo) -> int:
    return min(octave(max(video.parts, 1)), REACH_CLASSES - 1)
