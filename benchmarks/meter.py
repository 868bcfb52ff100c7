"""The error and the CPU cost of the job's sampled baseline, on a trace of parts.

python -m benchmarks.meter parts.csv --capacity 50GB --capacity 150GB --min-uses 4
"""

import time
from collections import Counter, OrderedDict, defaultdict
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


def exact_byte_hit_rate(trace: Trace, capacity: int, min_uses: int) -> float:
    held: dict[str, OrderedDict[tuple[str, int], int]] = defaultdict(OrderedDict)
    used: dict[str, int] = defaultdict(int)
    uses: Counter[tuple[str, str, int]] = Counter()  # a key with no file has the size 0
    hit = requested = 0
    for batch in trace:
        columns = (column.tolist() for column in (batch.edge, batch.video, batch.part, batch.size))
        for edge, video, part, size in zip(*columns, strict=True):
            cache, requested = held[edge], requested + size
            if (video, part) in cache:
                cache.move_to_end((video, part))
            if cache.get((video, part)):
                hit += size
            elif size <= capacity:
                uses[edge, video, part] += 1
                cache[video, part] = size * (uses[edge, video, part] >= min_uses)
                used[edge] += cache[video, part]
                while used[edge] > capacity:
                    key, freed = cache.popitem(last=False)
                    used[edge] -= freed
                    del uses[(edge, *key)]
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
@click.option("--min-uses", default=1)
def main(path: Path, capacities: tuple[str, ...], min_uses: int) -> None:
    trace = Trace([path], TraceSettings(parts=True))
    for capacity in capacities:
        cache = CacheSettings(capacity=capacity, parts=True, min_uses=min_uses)
        rate, cost = sampled(trace, cache)
        exact = exact_byte_hit_rate(trace, cache.capacity_of("").amount, min_uses)
        click.echo(f"{capacity}: sampled {rate:.2%}, exact {exact:.2%}, {cost:.1%} more CPU")


if __name__ == "__main__":
    main()
