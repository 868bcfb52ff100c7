"""The figures and warnings of all edges together, which the summary, page and metrics share."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from operators.records import EdgeTotals, Measured
from pipeline.common.units import counted, size_text
from pipeline.job.monitoring.diagnosis import min_uses_warning
from pipeline.job.monitoring.status import JobStatus

Figures = dict[str, Any]

# A shield's log may differ by this share from its edges' misses, as logs do not arrive together.
IMBALANCE = 0.05
MANY_DUPLICATES = 0.01  # fewer may be from a shipper's restart


class Price(NamedTuple):
    per_gigabyte: float
    currency: str


class Notice(NamedTuple):
    edge: str | None
    text: str  # a phrase that follows the edge's name, or with no edge a sentence


class Fleet:
    """The job's caches at one moment. Viewers reach all but the shields."""

    def __init__(self, status: JobStatus, price: Price | None = None) -> None:
        self._status, self._price = status, price
        self.caches = dict(sorted(status.totals.copy().items()))
        self._edges_of = defaultdict[str, list[EdgeTotals]](list)
        for totals in self.caches.values():
            if totals.shield is not None:
                self._edges_of[totals.shield].append(totals)

    def whole(self) -> Figures:
        """Count the viewers' bytes once, and the origin's once."""
        caches = list(self.caches.values())
        shields = [t for t in caches if t.is_shield]
        edges = [t for t in caches if not t.is_shield]
        found = self._figures(caches, edges, [t for t in caches if t.shield not in self.caches])
        if shields:
            found["tiers"] = {"edges": self._tier(edges), "shields": self._tier(shields)}
        if "byte_hit_rate" in found:
            found["baseline"] = _baseline_name(found["min_uses"], bool(shields))
            found |= self._percentiles(has_saving=found["saved_origin_bytes"] is not None)
        return found

    def of(self, totals: EdgeTotals) -> Figures:
        """Return one cache's figures. Its `origin` is whatever it fetches from."""
        found = self._tier([totals])
        found["late"] = self._status.input_of(totals.edge).late
        found["duplicates"] = self._status.duplicates.get(totals.edge, 0)
        found["refused_pins"] = totals.refused_pins
        found |= {"shield": totals.shield, "is_shield": totals.is_shield}
        if "byte_hit_rate" in found:
            found["baseline"] = _baseline_name(found["min_uses"], totals.is_shield)
            found["logged_min_uses"] = totals.measured.logged_min_uses or None
            found["is_control"] = totals.measured.is_control
        return found

    def notices(self, whole: Figures) -> list[Notice]:
        """Return what is wrong now, with the doubts about the saving first."""
        active = sorted(self._status.active_edges(), key=lambda totals: totals.edge)
        found = []
        error, share = whole.get("control_error_share"), whole.get("saved_share")
        if error and share is not None and abs(error) >= abs(share):
            text = (
                f"The baseline is off by {abs(error):.1%} on the control edges, which is as large "
                "as the saving, so that is not proven. Check --capacity and --min-uses against "
                "nginx's max_size, min_uses, inactive and keys_zone"
            )
            found.append(Notice(None, text))
        found += [Notice(t.edge, text) for t in active for text in self._doubts(t)]
        return found + [Notice(t.edge, text) for t in active for text in self._faults(t)]

    def _tier(self, caches: list[EdgeTotals]) -> Figures:
        return self._figures(caches, caches, caches)

    def _figures(
        self, caches: list[EdgeTotals], first: list[EdgeTotals], last: list[EdgeTotals]
    ) -> Figures:
        """Sum up caches. Requests enter by the `first`, and the misses of the `last` leave."""
        entered, left = _sum(first, "requests"), _sum(last, "requests") - _sum(last, "hits")
        found: Figures = {
            "requests": _sum(caches, "requests"),
            "hit_rate": max(entered - left, 0) / max(entered, 1),
            "writes": _sum(caches, "writes"),
            "prefetches": _sum(caches, "prefetches"),
        }
        if requested := _sum(first, "bytes_requested"):  # which is known under --parts
            fetched = _sum(last, "bytes_requested") - _sum(last, "bytes_hit")
            found |= {
                "viewings": _sum(first, "viewings"),
                "bytes_requested": requested,
                "byte_hit_rate": _hit_rate(fetched, requested),
                "origin_bytes": fetched,
                "bytes_written": _sum(caches, "bytes_written"),
            }
            found |= _measured_figures(first, last) | self._saving(caches)
        if caches and all(t.in_bytes for t in caches):
            found |= {
                "used_bytes": _sum(caches, "used"),
                "capacity_bytes": _sum(caches, "capacity"),
            }
        return found

    def _saving(self, caches: list[EdgeTotals]) -> Figures:
        """A shield's saving is that of both tiers, so the edges before it have none."""
        claimed = [t for t in caches if self._has_saving(t)]
        saved = sum(t.measured.saved for t in claimed)
        sent = sum(t.measured.logged_origin - t.measured.control_origin for t in claimed)
        total, min_uses = _measured(caches), {t.measured.min_uses for t in caches}
        min_uses |= {edge.measured.min_uses for t in caches for edge in self._edges_of[t.edge]}
        found: Figures = {
            "saved_origin_bytes": saved if claimed else None,
            "saved_share": saved / max(sent + saved, 1) if claimed else None,
            "compared_origin_bytes": sent + saved,  # the baseline's, where a saving is claimed
            "why_no_saving": None if claimed else self._why_no_saving(caches),
            "min_uses": min_uses.pop() if len(min_uses) == 1 else None,
            "head_start_bytes": total.head_start,
            "late_bytes": total.late,
        }
        if total.control_origin:
            modelled = max(total.control_origin + total.control_error, 1)
            found["control_error_bytes"] = total.control_error
            found["control_error_share"] = total.control_error / modelled
        if price := self._price:
            money = saved / 1e9 * price.per_gigabyte if claimed else None
            found |= {"saved_money": money, "currency": price.currency}
        return found

    def _has_saving(self, totals: EdgeTotals) -> bool:
        measured, chain = totals.measured, [totals, *self._edges_of[totals.edge]]
        is_driven = any(not t.measured.is_control for t in chain) or measured.saved != 0
        is_doubted = any(text for t in chain for text in self._doubts(t))
        return measured.logged > 0 and totals.shield is None and is_driven and not is_doubted

    def _why_no_saving(self, caches: list[EdgeTotals]) -> str:
        chained = [*caches, *(edge for t in caches for edge in self._edges_of[t.edge])]
        if any(text for t in chained for text in self._doubts(t)):
            return "the logs do not match the job's settings"
        if all(t.measured.is_control for t in chained):
            return "a control edge is not driven"
        if all(t.shield is not None for t in caches):
            return "the shield's saving covers both tiers"
        return "the log has no cache status, such as $upstream_cache_status"

    def _percentiles(self, has_saving: bool) -> Figures:
        is_complete = all(name in self.caches for name, edges in self._edges_of.items() if edges)
        p95 = self._status.bandwidth.p95() if is_complete else None
        return {
            "logged_origin_p95_bits_per_second": p95.real if p95 else None,
            "lru_origin_p95_bits_per_second": p95.lru if p95 and has_saving else None,
        }

    def _doubts(self, totals: EdgeTotals) -> Iterator[str]:
        """Yield the reasons why no saving is claimed."""
        measured = totals.measured
        if measured.logged_min_uses:
            yield min_uses_warning(measured)
        if totals.shield is not None and totals.shield not in self.caches:
            yield (
                f"has the shield {totals.shield!r}, which has sent no request, so the origin's "
                "bytes are unknown. Check --shield and the shield's log"
            )
        if totals.is_shield and measured.logged:
            edges = _measured(self._edges_of[totals.edge])
            # An edge that logs no status may have missed any of its requests.
            least, most = edges.logged_origin, edges.requested - edges.hit
            if not (1 - IMBALANCE) * least <= measured.logged <= (1 + IMBALANCE) * most:
                yield (
                    f"logged {size_text(measured.logged)}, but its edges missed "
                    f"{size_text(least)}, so no saving is claimed. Check that --shield names all "
                    "its edges, and that their logs are complete"
                )

    def _faults(self, totals: EdgeTotals) -> Iterator[str]:
        duplicates = self._status.duplicates.get(totals.edge, 0)
        if duplicates > MANY_DUPLICATES * totals.requests:
            yield (
                f"sent {counted(duplicates, 'duplicate record')}, which the job dropped. "
                "Check for a second log shipper"
            )
        if totals.refused_pins:
            yield f"refuses {counted(totals.refused_pins, 'pin')}, as larger than its capacity"
        yield from self._status.warnings(totals.edge)


def baseline_origin(totals: EdgeTotals) -> int:
    """Return what the origin would send a cache if it and its edges were plain nginx."""
    measured = totals.measured
    return measured.logged_origin + measured.saved if totals.is_shield else measured.lru_origin


def _measured_figures(first: list[EdgeTotals], last: list[EdgeTotals]) -> Figures:
    """Those that rest on the log's cache status are None without one."""
    entered, left = _measured(first), _measured(last)
    is_one_tier = first is last or not any(t.is_shield for t in last)
    lru = sum(t.measured.lru_origin if is_one_tier else baseline_origin(t) for t in last)
    logged = entered.logged if is_one_tier or not left.logged else entered.requested
    return {
        "logged_byte_hit_rate": _hit_rate(left.logged_origin, logged) if left.logged else None,
        "logged_bytes": logged if left.logged else 0,
        "logged_origin_bytes": left.logged_origin if left.logged else None,
        "lru_byte_hit_rate": _hit_rate(lru, entered.requested),
        "lru_origin_bytes": lru,
    }


def _baseline_name(min_uses: int | None, has_tiers: bool) -> str:
    uses = "each cache's own min_uses" if min_uses is None else f"min_uses {min_uses}"
    return f"plain nginx with {uses}{' on both tiers' * has_tiers}"


def _hit_rate(missed: int, requested: int) -> float | None:
    return max(requested - missed, 0) / requested if requested else None


def _sum(caches: Sequence[EdgeTotals], name: str) -> int:
    return sum(int(getattr(totals, name)) for totals in caches)


def _measured(caches: Sequence[EdgeTotals]) -> Measured:
    return caches[0].measured if len(caches) == 1 else Measured.total([t.measured for t in caches])
