"""What the job serves at --metrics-address: Prometheus metrics, its health and the live page."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Protocol

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric
from prometheus_client.core import SummaryMetricFamily as Summary

from operators.records import EdgeTotals
from pipeline.common.metrics_server import as_label, serve
from pipeline.common.progress import in_background
from pipeline.job.monitoring.fleet import Figures, Fleet, Price
from pipeline.job.monitoring.history import History
from pipeline.job.monitoring.page import pages
from pipeline.job.monitoring.status import JobStatus

STALLED_SECONDS = 60

BY_EDGE: dict[str, tuple[type[Counter] | type[Gauge], str]] = {
    "saved_origin_bytes": (Gauge, "Real origin bytes saved against the modelled plain nginx."),
    "control_error_bytes": (Gauge, "What a control edge seems to save: the baseline's error."),
    "min_uses": (Gauge, "The baseline's proxy_cache_min_uses."),
    "logged_min_uses": (Gauge, "The proxy_cache_min_uses that the log shows, while that differs."),
    "is_shield": (Gauge, "1 for a shield, whose requests are its edges' misses."),
    "duplicates": (Counter, "Records that were dropped as copies of others."),
    "refused_pins": (Gauge, "Pins in force that are larger than the edge."),
    "saved_money": (Gauge, "The saved bytes at --origin-price."),
    "logged_bytes": (Counter, "Bytes requested whose cache status the log gives."),
    "logged_origin_bytes": (Counter, "Of those, the bytes that were no hits."),
    "logged_byte_hit_rate": (Gauge, "The real byte hit rate, since the first request."),
    "expired_bytes": (Counter, "Bytes that the log calls expired."),
    "uncacheable_bytes": (Counter, "Bytes that the log calls uncacheable."),
    "lru_origin_bytes": (Counter, "Modelled: bytes that plain nginx would fetch."),
    "lru_byte_hit_rate": (Gauge, "Modelled: plain nginx's byte hit rate since the first request."),
    "suspended": (Gauge, "1 while the agent is suspended, as the cache is below plain nginx."),
    "late_requests": (Counter, "Requests that came after the watermark."),
    "log_delay_seconds": (Gauge, "How long after a request its record arrives."),
    "clock_offset_seconds": (Gauge, "How far the edge's clock is ahead."),
    "requests": (Counter, "Requests counted."),
    "viewings": (Counter, "Viewings that the requests for parts belong to."),
    "requested_bytes": (Counter, "Bytes requested."),
    "writes": (Counter, "Videos admitted."),
    "prefetches": (Counter, "Videos admitted ahead of demand."),
    "hits": (Counter, "Modelled: requests that the cache serves."),
    "hit_rate": (Gauge, "Modelled: hits over requests, since the first."),
    "hit_bytes": (Counter, "Modelled: bytes that the cache serves."),
    "origin_bytes": (Counter, "Modelled: bytes that the origin sends."),
    "written_bytes": (Counter, "Modelled: bytes admitted. A proxy_cache writes every miss."),
    "byte_hit_rate": (Gauge, "Modelled: the predicted byte hit rate, since the first request."),
    "used_bytes": (Gauge, "Modelled: disk in use."),
    "used_videos": (Gauge, "Modelled: videos held."),
    "capacity_bytes": (Gauge, "The capacity, if it is a size."),
    "capacity_videos": (Gauge, "The capacity, if it is a number of videos."),
}
# These count the viewers' bytes once and the origin's once, which a sum over shields does not.
WHOLE_JOB = {
    "saved_share": (Gauge, "The share of plain nginx's origin bytes that was saved."),
    "control_error_share": (Gauge, "The same on the control edges, where the truth is 0."),
    "logged_origin_p95_bits_per_second": (Gauge, "The origin's 95th percentile over 30 days."),
    "lru_origin_p95_bits_per_second": (Gauge, "Modelled: the same under plain nginx."),
    **{
        name: BY_EDGE[name]
        for name in (
            *("requested_bytes", "logged_bytes", "logged_origin_bytes"),
            *("origin_bytes", "lru_origin_bytes"),
        )
    },
}


class _Collector:
    def __init__(self, status: JobStatus, price: Price | None) -> None:
        self._status, self._price = status, price
        self._highest: dict[str | None, int] = {}  # of the baseline's bytes, by edge

    def collect(self) -> Iterator[Metric]:
        status = self._status
        watermark = status.watermark if math.isfinite(status.watermark) else math.nan
        yield Counter("hrs_records_read", "Records read.", status.read)
        yield Counter("hrs_records_rejected", "Records that could not be used.", status.rejected)
        yield Counter("hrs_records_late", "Requests that came after the watermark.", status.late)
        yield Counter("hrs_records_expired", "Records that Kafka removed unread.", status.expired)
        yield Gauge("hrs_records_held", "Requests that wait for the watermark.", status.buffered)
        yield Gauge("hrs_lag_records", "Records in Kafka that are yet to be read.", status.lag)
        yield Gauge("hrs_watermark_seconds", "Event time reached, in Unix seconds.", watermark)
        yield Summary("hrs_refit_seconds", "Refit time.", status.refits, status.refit_seconds)
        yield Counter("hrs_refits_failed", "Refits that were dropped.", status.failed_refits)
        yield Counter("hrs_records_folded", "Records that continued a viewing.", status.folded)
        skipped = Counter("hrs_records_skipped", "Records that are no requests.", labels=["reason"])
        for reason, count in dict(status.skipped).items():
            skipped.add_metric([as_label(reason)], count)
        yield skipped
        yield Gauge(
            "hrs_transaction_wait_seconds",
            "How long an open Kafka transaction has held the watermark back.",
            status.transaction_wait,
        )
        active, fleet = status.active_edges(), Fleet(status, self._price)
        whole = self._served(None, fleet.whole())
        for name, (kind, meaning) in WHOLE_JOB.items():
            yield kind(f"hrs_job_{name}", meaning, whole.get(name))
        edges = {as_label(t.edge): self._edge_values(t, fleet.of(t)) for t in active}
        for name, (kind, meaning) in BY_EDGE.items():
            family = kind(f"hrs_{name}", meaning, labels=["edge"])
            for label, values in edges.items():
                if values.get(name) is not None:
                    family.add_metric([label], values[name])
            yield family
        below = Gauge(
            "hrs_below_prediction",
            "While an edge stays below its predicted byte hit rate: by how much, and likely why.",
            labels=["edge", "cause"],
        )
        for totals in active:
            if (diagnosis := status.diagnoses.get(totals.edge)) and (found := diagnosis.shortfall):
                below.add_metric([as_label(totals.edge), found.cause], found.predicted - found.real)
        yield below

    def _served(self, edge: str | None, figures: Figures) -> Figures:
        """An estimate can fall a little, which in a counter would look like a restart."""
        if "bytes_requested" in figures:
            highest = max(self._highest.get(edge, 0), figures["lru_origin_bytes"])
            figures["lru_origin_bytes"] = self._highest[edge] = highest
            figures["requested_bytes"] = figures["bytes_requested"]
        return figures

    def _edge_values(self, totals: EdgeTotals, figures: Figures) -> Figures:
        """Return the values of `BY_EDGE` that are known for an edge."""
        measured, edge_input = totals.measured, self._status.input_of(totals.edge)
        values = self._served(totals.edge, figures)
        values["hits"], values["late_requests"] = totals.hits, edge_input.late
        values["log_delay_seconds"] = edge_input.log_delay
        values["clock_offset_seconds"] = edge_input.clock_offset
        if totals.bytes_requested:
            values["hit_bytes"], values["written_bytes"] = totals.bytes_hit, totals.bytes_written
            values["min_uses"] = measured.min_uses
        if measured.logged:
            values["expired_bytes"] = measured.expired
            values["uncacheable_bytes"] = measured.uncacheable
            values["suspended"] = totals.is_suspended
        if totals.capacity and not totals.in_bytes:
            values["used_videos"], values["capacity_videos"] = totals.used, totals.capacity
        return values


def _registry(status: JobStatus, price: Price | None) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Collector(status, price))
    ProcessCollector(registry=registry)
    return registry


def metric_names() -> set[str]:
    """Return the name of every series, with the suffix that Prometheus adds."""
    endings = {"counter": ["_total"], "summary": ["_sum", "_count"]}
    metrics = _registry(JobStatus(), None).collect()
    return {metric.name + end for metric in metrics for end in endings.get(metric.type, [""])}


def health_error(status: JobStatus) -> str | None:
    """Return why the job is not live, or None. An edge's faults are for alerts, not restarts."""
    if status.polled is None:
        return "starting"
    if (seconds := time.monotonic() - status.polled) > STALLED_SECONDS:
        return f"the input has not been read for {seconds:.0f} s"
    return status.trouble


class Agent(Protocol):
    """The status of an agent in the same process."""

    def collect(self) -> Iterator[Metric]: ...

    def health_error(self) -> str | None: ...


@contextlib.contextmanager
def serve_metrics(
    address: str, status: JobStatus, price: Price | None = None, agent: Agent | None = None
) -> Iterator[None]:
    def check() -> str | None:
        return health_error(status) or (agent.health_error() if agent else None)

    history, registry = History(status), _registry(status, price)
    if agent:
        registry.register(agent)
    with (
        serve(address, registry, check, pages(status, history, check, price)),
        in_background(history.sample, history.pauses()),
    ):
        yield
