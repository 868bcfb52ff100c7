"""Giving room back to the cache's own policy while that does better than the decisions.

Each fetch is compared with the baseline, which is plain nginx on the same disk. While the baseline
has served more lately, the edge wants less and less, weakest first, and the cache fills that room
by its own rules. While it has served less, the edge takes the room again.

Whatever is wanted wrongly is thus corrected, with no need to know why. What the forecasts are right
about ranks highest and stays, so one disk can keep popular films beside a live channel's LRU.
"""

from operators.edges.parts.tables import PartEdge
from operators.edges.tables import is_selective
from operators.model.compiled import inlined
from operators.model.kernels import kernel

# The comparison covers about this many viewings.
VIEWINGS = 200
# A shortfall of this share of the bytes is tolerated, so that a tie leads to a new trial.
TOLERANCE = 0.001
# For each byte missed, room moves by the shortfall in units of the tolerance, up to this.
TOP_SPEED = 100.0
# A cache with --min-uses N renews its contents about N² times more slowly. So the comparison is
# that much longer, and room moves that much slower. What is given up takes long to store again, so
# only a clear shortfall counts.
SELECTIVE_TOLERANCE = 0.02
MOST_YIELDED = 0.97  # of the capacity; the rest shows when the forecasts are right again


@inlined
def note_viewings(edge: PartEdge, count: int) -> None:
    left = kernel(1 / (VIEWINGS * edge.min_uses**2), count)
    edge.shortfall, edge.compared = edge.shortfall * left, edge.compared * left


@inlined
def note_fetch(edge: PartEdge, size: int, hit: bool, weight: int, baseline_hit: bool) -> None:
    """`weight` is the bytes that the fetch stands for in the baseline's sample."""
    edge.shortfall += weight * (int(baseline_hit) - int(hit))
    edge.compared += weight
    if edge.compared and not hit:
        tolerance = SELECTIVE_TOLERANCE if is_selective(edge) else TOLERANCE
        speed = min(max(edge.shortfall / edge.compared / tolerance - 1, -TOP_SPEED), TOP_SPEED)
        yielded = edge.yielded + speed * size / edge.min_uses**2
        edge.yielded = min(max(yielded, 0.0), MOST_YIELDED * edge.capacity)
