"""Notice an edge that serves less than predicted or has gone silent, and name the likely cause."""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

from operators.records import EdgeTotals, Measured
from pipeline.common.units import duration_text
from pipeline.job.monitoring.status import EdgeInput

# The gap is the predicted byte hit rate less the real one. It is a shortfall if it is above GAP for
# two periods, above twice that for one, or above WIDE_GAP for a short one.
GAP, WIDE_GAP = 0.02, 0.1
PERIOD, SHORT_PERIOD = (600, 2000), (60, 500)  # the least seconds and requests
# An edge is silent after this long, if at its last rate it would have had so many viewings.
SILENT_SECONDS, SILENT_VIEWINGS = 120, 50
LONG_DELAY_SECONDS, MANY_LATE = 10, 0.1

# The keys are values of a metric's label.
CAUSES = {
    "min_uses": "proxy_cache_min_uses is not the job's --min-uses",
    "suspended": "the agent is suspended, so the cache is plain nginx",
    "lifetimes": "responses expire or cannot be cached; check proxy_cache_valid, and the origin's "
    "Cache-Control and Set-Cookie",
    "cache_key": "the cache key holds a query or token that differs between viewers; check "
    "proxy_cache_key",
    "late_log": "the log is late or buffered; check access_log's buffer and flush, the shipper and "
    "the edge's clock",
    "cold_cache": "the cache was emptied and is filling again, or is smaller than --capacity",
    "small_cache": "the cache keeps less than plain nginx would; check max_size against "
    "--capacity, inactive, the size of keys_zone, and queries in proxy_cache_key",
    "agent": "the agent is stopped, behind or in a dry run, or has only just started",
}
SUSPENDED = "has served less than plain nginx would, so its agent is suspended"

log = logging.getLogger(__name__)


class Shortfall(NamedTuple):
    """The byte hit rates of a period in which the real one was below the predicted one."""

    real: float
    predicted: float
    cause: str  # a key of CAUSES

    def __str__(self) -> str:
        return (
            f"served {self.real:.1%} of recent bytes, where {self.predicted:.1%} were predicted. "
            f"Likely cause: {CAUSES[self.cause]}"
        )


def min_uses_warning(measured: Measured) -> str:
    return (
        f"stores files as with proxy_cache_min_uses {measured.logged_min_uses}, but the job was "
        f"given {measured.min_uses}, so no saving is claimed. Give --min-uses nginx's own value"
    )


class Diagnosis:
    """Follows one edge's totals. It is not stored, so it needs a period after each restart."""

    def __init__(self, edge: str, restored: EdgeTotals | None = None) -> None:
        self.shortfall: Shortfall | None = None
        self._totals = self._start = restored or EdgeTotals(edge, -math.inf, 0, 0, 0, 0, 0)
        self._late_at_start: int | None = None if restored else 0
        self._active_at = self._totals.watermark
        self._viewings_per_second = self._last_gap = 0.0
        self._input = EdgeInput()

    def update(self, totals: EdgeTotals, edge_input: EdgeInput) -> None:
        """Take the edge's next report, and log the faults that begin or end with it."""
        before, self._totals, self._input = self._totals, totals, edge_input
        if totals.is_suspended and not before.is_suspended:
            log.warning("edge %r %s", totals.edge, SUSPENDED)
        elif before.is_suspended and not totals.is_suspended:
            log.info("edge %r is no longer suspended", totals.edge)
        if totals.measured.logged_min_uses not in (0, before.measured.logged_min_uses):
            log.warning("edge %r %s", totals.edge, min_uses_warning(totals.measured))
        if totals.refused_pins > before.refused_pins:
            log.warning("edge %r refuses a pin that is larger than its capacity", totals.edge)
        if totals.requests == before.requests:
            return
        self._active_at = totals.watermark
        if self._late_at_start is None:
            self._late_at_start = edge_input.late
        self._judge(edge_input.late - self._late_at_start)
        if self._start.watermark == -math.inf:
            self._start = replace(self._start, watermark=totals.watermark)

    def warnings(self) -> list[str]:
        """Return what is wrong now, as phrases that follow the edge's name."""
        found, delay, offset = [], self._input.log_delay, self._input.clock_offset
        silence = self._totals.watermark - self._active_at
        if silence > SILENT_SECONDS and silence * self._viewings_per_second > SILENT_VIEWINGS:
            found.append(
                f"has sent no request for {duration_text(silence)}. Check the edge, its agent and "
                "its log shipper"
            )
        if self._totals.is_suspended:
            found.append(SUSPENDED)
        if self.shortfall:
            found.append(str(self.shortfall))
        if delay and delay > LONG_DELAY_SECONDS:
            found.append(f"sends its log {duration_text(delay)} late, which delays its decisions")
        if offset:
            found.append(f"has a clock that is {duration_text(offset)} ahead")
        return found

    def _judge(self, late: int) -> None:
        """Compare the real and the predicted byte hit rates, if a period is complete."""
        start, end = self._start, self._totals
        seconds, requests = end.watermark - start.watermark, end.requests - start.requests
        if seconds < SHORT_PERIOD[0] or requests < SHORT_PERIOD[1]:
            return
        self._viewings_per_second = (end.viewings - start.viewings) / seconds
        recent, gap = end.measured.since(start.measured), 0.0
        predicted = (end.bytes_hit - start.bytes_hit) / max(recent.requested, 1)
        if recent.logged > recent.requested / 2 and not recent.is_control:
            gap = predicted - recent.hit / recent.logged
        if gap < WIDE_GAP and (seconds < PERIOD[0] or requests < PERIOD[1]):
            return
        before, self.shortfall = self.shortfall, None
        begins = gap > 2 * GAP or min(gap, self._last_gap) > GAP
        if begins or (before and gap > GAP / 2):
            cause = self._cause(recent, gap, late / requests)
            self.shortfall = Shortfall(predicted - gap, predicted, cause)
            if not before or before.cause != cause:
                log.warning("edge %r %s", end.edge, self.shortfall)
        self._start, self._late_at_start, self._last_gap = end, self._input.late, gap

    def _cause(self, recent: Measured, gap: float, late_share: float) -> str:
        real, lru = recent.logged_byte_hit_rate or 0, recent.lru_byte_hit_rate or 0
        if (recent.expired + recent.uncacheable) / recent.logged > gap / 2:
            return "lifetimes"
        if recent.logged_min_uses:
            return "min_uses"
        if real < lru - GAP and recent.is_refilling:
            return "cold_cache"
        if real < lru / 3:
            return "cache_key"
        if late_share > MANY_LATE or (self._input.log_delay or 0) > LONG_DELAY_SECONDS:
            return "late_log"
        if real < lru - GAP:
            return "small_cache"
        return "suspended" if self._totals.is_suspended else "agent"
