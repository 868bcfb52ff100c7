"""The statuses that the job is sent for slices, against what nginx's origin sent."""

import contextlib
import random
import time
from collections import Counter

import pytest

from operators.records import HIT, MISS, UNSTATED
from pipeline.edge.agent.slice_statuses import CLOCK_SECONDS
from pipeline.tailing.shipping import LogPosition
from tests.support.driven import Driven
from tests.support.edge import eventually

SLICE, SLICES = 4096, 12


class CountingSink:
    def __init__(self):
        self.slices = Counter()

    def open(self):
        return contextlib.nullcontext(LogPosition())

    def send(self, batches):
        for batch in batches:
            self.slices.update(batch.cache_status.tolist())

    def commit(self, position, at_end):
        pass


def watch(edge, origin, requests):
    """Ask for ranges of a few films. Return how many slices they span."""
    chance, total = random.Random(1), 0
    origin.files |= {f"/files/{video}.mp4": bytes(SLICE * SLICES) for video in range(8)}
    for _ in range(requests):
        first = chance.choice([0, chance.randrange(SLICES)])
        last = chance.randrange(first, SLICES)
        span = f"bytes={first * SLICE + 5}-{last * SLICE + 99}"
        assert edge.get(f"/files/{int(8 * chance.random() ** 2)}.mp4", Range=span)[0] == 206
        time.sleep(2 * CLOCK_SECONDS)  # files' times cannot order what is closer
        total += last - first + 1
    return total


@pytest.mark.parametrize(
    "settings", [{"max_size": "1GB"}, {"hold_seconds": 0.01}, {"min_uses": 3}], ids=str
)
def test_misses_are_the_origins_own_count(folder, origin, kafka, settings):
    edge, sink = Driven(folder, kafka, origin=origin.url, **settings), CountingSink()
    edge.settings |= {"slice_size": "4KiB", "parts": True}
    with edge.nginx(), edge.agent(sink=sink):
        edge.obey(admit=["0"])
        total = watch(edge, origin, 80)
        eventually(lambda: sink.slices.total() == total)
    unstated, fetched = sink.slices[UNSTATED], len(origin.asked)
    assert unstated <= 0.2 * total * ("min_uses" in settings) and sink.slices[HIT] > 0.2 * total
    assert sink.slices[MISS] - 0.01 * total <= fetched <= total - 0.99 * sink.slices[HIT]


def test_what_was_served_before_the_agent_ran_is_unstated(folder, origin, kafka):
    edge, sink = Driven(folder, kafka, origin=origin.url), CountingSink()
    edge.settings |= {"slice_size": "4KiB", "parts": True}
    with edge.nginx():
        total = watch(edge, origin, 20)
        with edge.agent(sink=sink):
            eventually(lambda: sink.slices.total() == total)
    assert sink.slices[UNSTATED] == total - 20
