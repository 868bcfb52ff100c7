"""`hrs demo`."""

import collections
import functools
from typing import Any

import click

from operators.settings import CacheSettings, parse_capacity
from pipeline.job.settings import JobSettings, LogSettings
from pipeline.synthetic.settings import GenerateSettings, PlaybackSettings

SHOWN_DECISIONS = 3
PARTITIONS = 4
PLAYBACK = PlaybackSettings(segment_seconds=30)  # long segments: few rows make many viewings


@click.command()
@click.option(
    "--requests",
    type=click.IntRange(100, 300_000),  # the embedded broker keeps about 5 MB per partition
    default=200_000,
    show_default=True,
    help="Requests to generate.",
)
@click.option(
    "--capacity",
    type=lambda text: parse_capacity(str(text)) and str(text),
    metavar="SIZE",
    default="2GB",
    show_default=True,
    help="Disk per edge. A number of videos, such as 100, shows whole videos instead of segments.",
)
def demo(requests: int, capacity: str) -> None:
    """Replay, run and follow generated traffic on an embedded broker, and compare with LRU."""
    from pipeline.common.signals import stop_on_signals
    from pipeline.evaluation.policies.classic import lru_served
    from pipeline.job.config import RunConfig
    from pipeline.job.logs import set_up_logs
    from pipeline.job.run import run_process
    from pipeline.kafka.client import embedded_broker
    from pipeline.kafka.replay import Replay
    from pipeline.kafka.tail import tail
    from pipeline.synthetic.playback import generate_parts
    from pipeline.synthetic.requests import generate

    set_up_logs(LogSettings(log_level="warning"))
    say = functools.partial(click.echo, err=True)
    parts = parse_capacity(capacity).in_bytes
    cache = CacheSettings(capacity=capacity, partial=parts)
    shape = GenerateSettings(requests=requests, videos=5000, edges=3, days=7)
    batches = list(generate_parts(shape, PLAYBACK) if parts else generate(shape))
    with embedded_broker() as kafka:
        kind = "segments" if parts else "whole videos"
        say(f"1. replay: {requests:,} generated requests for {kind} to an embedded broker")
        Replay(kafka, PARTITIONS, parts).send(batches)
        flags = f"--capacity {capacity}{' --partial' * parts}"
        say(f"2. run {flags}: the job decides what each edge holds (the first run compiles)")
        job = JobSettings(until_end=True, checkpoint=False, intensities=False)
        status = run_process(RunConfig(cache=cache, job=job, kafka=kafka), None, stop_on_signals())
        if not status.finished:
            raise click.Abort
        decisions = (value for values in tail(kafka, "decisions", True) for value in values)
        changes = collections.deque((v for v in decisions if b'"change"' in v), SHOWN_DECISIONS)
    say("3. follow: the last decisions")
    for change in changes:
        say(f"   {change.decode()}")
    lru = lru_served(batches, cache)
    rows = [
        (
            edge,
            t.requests,
            *((t.bytes_requested, t.bytes_hit) if parts else (t.requests, t.hits)),
            lru[edge],
        )
        for edge, t in sorted(status.totals.items())
    ]
    _print_rates(rows, "byte hit rate" if parts else "hit rate")
    say("\nThe traffic is generated and the caches are simulated.")
    say("LRU is nginx's default, and proxy_cache_min_uses alone may close much of that gap.")
    say("To compare with both on your own logs: hrs compare access.log --partial")


def _print_rates(rows: list[tuple[str, int, int, int, int]], rate: str) -> None:
    """A row is an edge, its requests, what they asked for, and what HRS and LRU served of it."""
    total: Any = ("all", *map(sum, list(zip(*rows, strict=True))[1:]))
    width = len(rate) + 7
    click.echo(f"\n{'edge':<6}{'requests':>10}{'HRS ' + rate:>{width}}{'LRU ' + rate:>{width}}")
    for edge, requests, asked, *served in (*rows, total):
        rates = "".join(f"{amount / asked:>{width}.2%}" for amount in served)
        click.echo(f"{edge:<6}{requests:>10,}{rates}")
    *_, asked, ours, lru = total
    saved = (ours - lru) / (asked - lru)
    change = f"{abs(saved):.1%} {'less' if saved >= 0 else 'more'}"
    click.echo(f"\nWith HRS, the origin sends {change} than with LRU.")
