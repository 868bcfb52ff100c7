"""Giving room back to the cache's own policy while that does better than the decisions.

Each fetch is compared with the baseline, which is plain nginx on the same disk. Once the edge's
recent lead is used up, and while the baseline serves more, the edge wants less and less, weakest
first. The cache fills that room by its own rules. While the baseline serves less, the edge takes
the room again. So a wrong forecast is corrected with no need to know why it is wrong.

The baseline shows a loss only when it hits what was let go, which is too late if all demand has
moved to other videos. So Page's CUSUM test also watches for the held videos to fall silent, and the
edge then gives back its room at once.

`eviction.room` applies this only to a cache that keeps spare parts.
"""

import math

from operators.edges.parts.tables import PartEdge, PartVideo
from operators.edges.tables import is_selective
from operators.model.compiled import inlined
from operators.model.kernels import kernel
from operators.stream.record import NONE
from operators.stream.schedule import DAY, HOUR

VIEWINGS = 200  # the comparison covers about this many
# A lead decays over this long, and is at most the capacity. It keeps a bad hour from costing the
# contents that have won for days.
LEAD_SECONDS = DAY
# A shortfall of this share of the bytes is tolerated, so that a tie leads to a new trial.
TOLERANCE = 0.001
# For each byte missed, room moves by the shortfall in units of the tolerance, up to this.
TOP_SPEED = 100.0
# A cache with --min-uses N renews its contents about N² times more slowly. So the comparison is
# that much longer, and room moves that much slower. What is given up takes long to store again, so
# only a clear shortfall counts.
SELECTIVE_TOLERANCE = 0.02
MOST_YIELDED = 0.97  # of the capacity; the rest shows when the forecasts are right again
# The test is for a fall to this part of their usual share, which is a mean of so many viewings.
COLLAPSE, USUAL_VIEWINGS = 0.25, 500
ALARM = 20.0  # as a log-likelihood ratio


@inlined
def note_viewings(edge: PartEdge, video: PartVideo, count: int, now: float) -> None:
    left = kernel(1 / (VIEWINGS * edge.min_uses**2), count)
    edge.shortfall, edge.compared = edge.shortfall * left, edge.compared * left
    edge.lead, edge.lead_at = edge.lead * kernel(1 / LEAD_SECONDS, now - edge.lead_at), now
    if _has_demand_moved(edge, video, now) and not edge.yielded:
        edge.yielded = MOST_YIELDED * edge.capacity
        edge.shortfall = edge.lead = edge.surprise = edge.held_share = 0.0


@inlined
def note_fetch(edge: PartEdge, size: int, hit: bool, weight: int, baseline_hit: bool) -> None:
    """`weight` is the bytes that the fetch stands for in the baseline's sample."""
    lost = weight * (int(baseline_hit) - int(hit))
    edge.shortfall += lost
    edge.compared += weight
    edge.lead = min(max(edge.lead - lost, 0.0), edge.capacity)
    if edge.compared and not hit:
        tolerance = SELECTIVE_TOLERANCE if is_selective(edge) else TOLERANCE
        speed = max(edge.shortfall / edge.compared / tolerance - 1, -TOP_SPEED)
        speed = min(speed, 0.0 if edge.lead else TOP_SPEED)
        yielded = edge.yielded + speed * size / edge.min_uses**2
        edge.yielded = min(max(yielded, 0.0), MOST_YIELDED * edge.capacity)


@inlined
def _has_demand_moved(edge: PartEdge, video: PartVideo, now: float) -> bool:
    is_held, usual = video.place != NONE, min(edge.held_share, 0.99)
    if not edge.surprise:
        edge.surprised_at, edge.old_viewings, edge.new_viewings = now, 0, 0
    if is_held and video.admitted_at >= edge.surprised_at:
        edge.new_viewings += 1
        return False
    edge.held_share += (is_held - edge.held_share) / USUAL_VIEWINGS
    edge.old_viewings += is_held
    ratio = COLLAPSE if is_held else (1 - COLLAPSE * usual) / (1 - usual)
    edge.surprise = max(edge.surprise + math.log(ratio), 0.0)
    if edge.surprise < ALARM or not edge.recent_hours:
        return False
    # A crawler lowers their share too. But it leaves their number alone, and repeats nothing.
    expected = usual * edge.recent_requests / edge.recent_hours * (now - edge.surprised_at) / HOUR
    is_silent = edge.old_viewings + 2 < COLLAPSE * expected
    return is_silent and edge.new_viewings >= 2 * (edge.old_viewings + 1)
