"""The origin's bandwidth over the last 30 days of event time, as transit is billed."""

from typing import Any, NamedTuple

import numpy as np

from operators.edges.output.savings import BILLED_INTERVALS, BILLING_SECONDS, OriginTraffic
from operators.model.arrays import Floats, Ints


class Rates(NamedTuple):
    """Bits per second from the origin, for the interval that ends at `time`."""

    time: float
    real: float
    lru: float


class OriginBandwidth:
    """One thread adds to it. Other threads may read it."""

    def __init__(self, first: int = 0, sent: Ints | None = None) -> None:
        # The number of the first interval, and a row for each: bytes sent, and bytes saved.
        self._intervals = first, np.zeros((0, 2), np.int64) if sent is None else sent.copy()

    def add(self, traffic: OriginTraffic) -> None:
        first, sent = self._intervals
        added = np.column_stack([traffic.real, traffic.saved])
        if not first <= traffic.first <= first + len(sent) - len(added):
            first = first if len(sent) else traffic.first
            end = max(first + len(sent), traffic.first + len(added))
            start = max(min(first, traffic.first), end - BILLED_INTERVALS)
            longer = np.zeros((end - start, 2), np.int64)
            _add_at(longer, first - start, sent)
            self._intervals = first, sent = start, longer
        _add_at(sent, traffic.first - first, added)

    def snapshot(self) -> dict[str, Any]:
        return {"first": self._intervals[0], "sent": self._intervals[1].copy()}

    def p95(self) -> Rates | None:
        """Return the 95th percentiles, once there is a whole interval."""
        if not len(rates := self._rates()):
            return None
        return Rates(*np.sort(rates, axis=0)[int(0.95 * len(rates))].tolist())

    def latest(self, seconds: float) -> list[Rates]:
        return [Rates(*row) for row in self._rates()[-int(seconds / BILLING_SECONDS) :].tolist()]

    def _rates(self) -> Floats:
        """Leave out the first and the last interval, which are incomplete."""
        first, sent = self._intervals
        ends = (first + 1 + np.arange(len(sent))) * BILLING_SECONDS
        rates = np.maximum(sent.cumsum(axis=1), 0) * 8 / BILLING_SECONDS
        return np.column_stack([ends, rates])[1:-1]


def _add_at(total: Ints, place: int, rows: Ints) -> None:
    """Add those of the rows that do not fall before the start."""
    rows, place = rows[max(-place, 0) :], max(place, 0)
    total[place : place + len(rows)] += rows
