"""Generated traffic on which forecasts from past viewings go wrong, with HRS beside plain nginx.

python -m benchmarks.hard_traffic [SHAPE...]
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import click
import numpy as np

from operators.model.arrays import Floats, Ints
from operators.records import Requests
from operators.settings import CacheSettings, ModelSettings
from operators.stream.schedule import DAY, HOUR
from pipeline.evaluation.policies.nginx import play_plain
from pipeline.evaluation.runs import hrs_decisions, outcome_of
from pipeline.evaluation.workload import Workload

START = 1_700_000_000.0
SEGMENT_BYTES = 1_000_000  # of the lower rendition; the other has twice as many
Random = np.random.Generator


def play(
    random: Random, began: Floats, video: Ints, first: Ints, count: Ints, seconds: float
) -> Requests:
    """Give each viewing a client and a rendition, and a row for each segment that it fetches."""
    viewing = np.repeat(np.arange(len(began)), count)
    step = np.concatenate([np.arange(n) for n in count])
    quality, position = random.integers(1, 3, len(began))[viewing], first[viewing] + step
    return Requests.of(
        START + began[viewing] + seconds * step,
        [f"v{number}" for number in video[viewing]],
        size=quality * SEGMENT_BYTES,
        part=2 * position + quality,
        client=random.integers(1, 2**62, len(began))[viewing],
        rendition=[f"{number}/*.ts" for number in quality],
        position=position,
    )


def zipf(random: Random, count: int, among: int) -> Ints:
    """Draw ranks whose chances fall as 1 / rank."""
    return ((among + 1) ** random.random(count)).astype(int)


def films(random: Random, viewings: int, span: float, catalogue: int, seconds: float) -> Requests:
    began, first = random.uniform(0, span, viewings), np.zeros(viewings, int)
    count = np.minimum(random.geometric(1 / 25, viewings), 40)
    return play(random, began, zipf(random, viewings, catalogue), first, count, seconds)


def channels(random: Random, viewings: int, span: float, lag: float, seconds: float) -> Requests:
    began = random.uniform(0, span, viewings)
    first = ((START + began - random.exponential(lag, viewings)) / seconds).astype(int)
    count = random.geometric(seconds / 900, viewings)
    return play(random, began, -zipf(random, viewings, 30), first, count, seconds)


def time_shift(random: Random, scale: float) -> Requests:
    live = channels(random, int(4000 * scale), DAY * scale, 900, 12)
    return Requests.concat([live, films(random, int(2000 * scale), DAY * scale, 800, 12)])


def near_live(random: Random, scale: float) -> Requests:
    return channels(random, int(2000 * scale), 4 * HOUR * scale, 25, 6)


def new_ids(random: Random, scale: float) -> Requests:
    rows = films(random, int(15_000 * scale), 10 * DAY * scale, int(1500 * scale), 30)
    is_later = rows.time > START + 8 * DAY * scale
    return replace(rows, video=np.where(is_later, "new-" + rows.video, rows.video))


def premiere(random: Random, scale: float) -> Requests:
    viewers = int(1500 * scale)
    began, zeros = 0.7 * DAY * scale + random.exponential(1500, viewers), np.zeros(viewers, int)
    crowd = play(random, began, zeros, zeros, random.integers(1, 150, viewers), 12)
    return Requests.concat([crowd, films(random, int(8000 * scale), DAY * scale, 2000, 12)])


def one_address(random: Random, scale: float) -> Requests:
    rows = films(random, int(15_000 * scale), DAY * scale, 2000, 12)
    return replace(rows, client=np.ones_like(rows.client))


class Shape(NamedTuple):
    make: Callable[[Random, float], Requests]
    capacity: str
    warmup: float  # as a share of the span


SHAPES = {
    "time-shift": Shape(time_shift, "8GB", 0.4),
    "near-live": Shape(near_live, "400MB", 0.25),
    "new-ids": Shape(new_ids, "12GB", 0.8),
    "premiere": Shape(premiere, "1GB", 0.5),
    "one-address": Shape(one_address, "4GB", 0.5),
}


def byte_hit_rates(shape: Shape, min_uses: int = 1, scale: float = 1.0) -> list[float]:
    """Return those of HRS and of plain nginx, in percent."""
    rows = shape.make(np.random.default_rng(0), scale)
    workload = Workload.of([rows[np.argsort(rows.time, kind="stable")]], SEGMENT_BYTES, parts=True)
    cache, [edge] = (
        CacheSettings(capacity=shape.capacity, partial=True, min_uses=min_uses),
        workload.edges,
    )
    driven = outcome_of(edge, hrs_decisions(workload, ModelSettings(), cache)[edge.name], cache)
    plain = play_plain(edge, cache.capacity_of(edge.name), min_uses)
    scored = edge.size * (edge.time > START + shape.warmup * (edge.time[-1] - START))
    return [100 * scored[outcome.hit].sum() / scored.sum() for outcome in (driven, plain)]


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(SHAPES)))
def main(names: tuple[str, ...]) -> None:
    click.echo(
        "| Byte hit rate, % | HRS | nginx | HRS, N = 3 | nginx, N = 3 |\n|---|--:|--:|--:|--:|"
    )
    for name in names or SHAPES:
        rates = (rate for uses in (1, 3) for rate in byte_hit_rates(SHAPES[name], uses))
        click.echo(f"| {name} | {' | '.join(f'{rate:.1f}' for rate in rates)} |")


if __name__ == "__main__":
    main()
