"""The error and the CPU cost of the job's sampled LRU, on a trace of parts.

python -m benchmarks.meter parts.csv --capacity 50GB --capacity 150GB
"""

import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click

from operators.edges.operator import RankedCacheLogic
from operators.edges.output.savings import Meter
from operators.records import EdgeTotals, Measured
from operators.settings import CacheSettings, ModelSettings
from pipeline import offline
from pipeline.flow import Sinks
from pipeline.traces.reader import Trace
from pipeline.traces.settings import TraceSettings


def exact_byte_hit_rate(trace: Trace, capacity: int) -> float:
    held: dict[str, OrderedDict[tuple[str, int], int]] = defaultdict(OrderedDict)
    used: dict[str, int] = defaultdict(int)
    hit = requested = 0
    for batch in trace:
        columns = (column.tolist() for column in (batch.edge, batch.video, batch.part, batch.size))
        for edge, video, part, size in zip(*columns, strict=True):
            cache, requested = held[edge], requested + size
            if (video, part) in cache:
                cache.move_to_end((video, part))
                hit += size
            elif size <= capacity:
                cache[video, part] = size
                used[edge] += size
                while used[edge] > capacity:
                    used[edge] -= cache.popitem(last=False)[1]
    return hit / requested


def sampled(trace: Trace, cache: CacheSettings) -> tuple[float, float]:
    """Return the sampled byte hit rate, and the meter's CPU time over the rest of the job's."""
    edges: dict[str, Measured] = {}
    seconds: list[float] = []

    def take(report: object) -> None:
        if isinstance(report, EdgeTotals):
            edges[report.edge] = report.measured

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.thread_time()
            result = method(*arguments)
            seconds.append(time.thread_time() - began)
            return result

        return call

    sinks = Sinks(offline.CallbackSink(lambda _: None), reports=offline.CallbackSink(take))
    offline.run([next(iter(trace))], sinks, ModelSettings(), cache)  # loads the compiled code
    with (
        patch.multiple(Meter, advance=timed(Meter.advance), add_edges=timed(Meter.add_edges)),
        patch.object(RankedCacheLogic, "_totals", timed(RankedCacheLogic._totals)),
    ):
        began = time.thread_time()
        offline.run(trace, sinks, ModelSettings(), cache)
        whole = time.thread_time() - began
    rate = Measured.total(list(edges.values())).lru_byte_hit_rate or 0
    return rate, sum(seconds) / (whole - sum(seconds))


@click.command()
@click.argument("path", type=click.Path(exists=True, path_type=Path))
@click.option("--capacity", "capacities", multiple=True, required=True)
def main(path: Path, capacities: tuple[str, ...]) -> None:
    trace = Trace([path], TraceSettings(parts=True))
    for capacity in capacities:
        cache = CacheSettings(capacity=capacity, parts=True)
        rate, cost = sampled(trace, cache)
        exact = exact_byte_hit_rate(trace, cache.capacity_of("").amount)
        click.echo(f"{capacity}: sampled {rate:.2%}, exact {exact:.2%}, {cost:.1%} more CPU")


if __name__ == "__main__":
    main()
