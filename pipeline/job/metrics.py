"""Prometheus metrics and a health check, over HTTP."""

import contextlib
import math
import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric
from prometheus_client.core import SummaryMetricFamily as Summary

from pipeline.job.status import Status
from pipeline.monitoring import as_label, serve

STALLED_SECONDS = 60

EDGE_COUNTERS = {
    "requests": "Requests counted.",
    "hits": "Requests for a video that was cached.",
    "writes": "Videos admitted.",
    "prefetches": "Videos admitted ahead of demand.",
}


class _Collector:
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        watermark = status.watermark if math.isfinite(status.watermark) else math.nan
        yield Counter("hrs_records_read", "Records read.", status.read)
        yield Counter("hrs_records_rejected", "Records that could not be used.", status.rejected)
        yield Counter("hrs_records_late", "Requests that came after the watermark.", status.late)
        yield Counter("hrs_records_expired", "Records that Kafka removed unread.", status.expired)
        yield Gauge("hrs_records_held", "Requests that wait for the watermark.", status.held)
        yield Gauge("hrs_lag_records", "Records in Kafka that are yet to be read.", status.lag)
        yield Gauge("hrs_watermark_seconds", "Event time reached, in Unix seconds.", watermark)
        yield Summary("hrs_refit_seconds", "Refit time.", status.refits, status.refit_seconds)
        yield Counter("hrs_refits_failed", "Refits that were dropped.", status.failed_refits)
        tallies = list(status.tallies.values())
        for name, meaning in EDGE_COUNTERS.items():
            counter = Counter(f"hrs_{name}", meaning, labels=["edge"])
            for tally in tallies:
                counter.add_metric([as_label(tally.edge)], getattr(tally, name))
            yield counter
        rate = Gauge("hrs_hit_rate", "Hits over requests, since the first.", labels=["edge"])
        for tally in tallies:
            rate.add_metric([as_label(tally.edge)], tally.hits / max(tally.requests, 1))
        yield rate


def _registry(status: Status) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Collector(status))
    ProcessCollector(registry=registry)
    return registry


def metric_names() -> set[str]:
    """Return the name of every series, as Prometheus will know it."""
    endings = {"counter": ["_total"], "summary": ["_sum", "_count"]}
    metrics = _registry(Status()).collect()
    return {metric.name + end for metric in metrics for end in endings.get(metric.type, [""])}


def illness(status: Status) -> str | None:
    """Say what is wrong with the job, if anything."""
    if status.polled is None:
        return "starting"
    if (seconds := time.monotonic() - status.polled) > STALLED_SECONDS:
        return f"the input has not been read for {seconds:.0f} s"
    return status.trouble


def serve_metrics(address: str, status: Status) -> contextlib.AbstractContextManager[None]:
    return serve(address, _registry(status), lambda: illness(status))
