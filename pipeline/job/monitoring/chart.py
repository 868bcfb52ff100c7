"""The geometry of the page's line charts, in a box of 100 by 100."""

import math
from collections.abc import Sequence

from pipeline.job.monitoring.bandwidth import Rates
from pipeline.job.monitoring.history import Point

STEPS = 5  # of the vertical axis, at most about
LEAST_SPAN = 0.02  # of hit rates, so that a flat line does not show its noise


class Chart:
    """Scales the named fields of a curve's points to the box. A value of None is left out."""

    def __init__(
        self, curve: Sequence[Point | Rates], names: Sequence[str], from_zero: bool = False
    ) -> None:
        lines = {
            name: [(p.time, value) for p in curve if (value := getattr(p, name)) is not None]
            for name in names
        }
        values = [value for line in lines.values() for _, value in line] or [0.0]
        self.ticks = _ticks(0.0 if from_zero else min(values), max(values))  # from the top
        top, height = self.ticks[0], self.ticks[0] - self.ticks[-1]
        start, width = curve[0].time, curve[-1].time - curve[0].time or 1
        self.grid = "".join(f"M0 {100 * (top - tick) / height:.1f}h100" for tick in self.ticks)
        self.lines = {
            name: " ".join(
                f"{100 * (time - start) / width:.1f},{100 * (top - value) / height:.1f}"
                for time, value in line
            )
            for name, line in lines.items()
        }


def _ticks(low: float, high: float) -> list[float]:
    """Return two or more round values that span a range, highest first.

    >>> _ticks(310, 475)
    [500, 450, 400, 350, 300]
    """
    rough = max(high - low, LEAST_SPAN) / STEPS
    power = 10 ** math.floor(math.log10(rough))
    step = next(power * times for times in (1, 2, 5, 10) if power * times >= rough)
    last = max(math.ceil(high / step), 1)
    return [step * n for n in range(last, min(math.floor(low / step), last - 1) - 1, -1)]
