"""A seeded trace: Zipf popularity, releases that rise and fade, a daily cycle, several edges."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from operators.model.arrays import Floats, Ints
from operators.records import Requests
from pipeline.synthetic.settings import GenerateSettings

START = 1_704_067_200  # 2024-01-01 00:00 UTC
HOUR = 3600
BATCH_ROWS = 50_000

PEAK_HOUR = 21
DAILY_SWING = 0.7  # the peak's and the trough's distance from the mean rate
RELEASED_SHARE = 0.5  # the other videos are a back catalogue with steady demand
LEAD_IN_HOURS = 7 * 24  # releases begin before the trace, so its first days are like the rest
RELEASE_PEAK = 8.0  # a release's demand, in steady videos of its rank, before it fades
RELEASE_TAIL = 0.1  # and long after
HOME_SHARE = 0.2  # the share of a video's requests that go to the edge that favours it
MEDIAN_SIZE = 200e6


def generate(settings: GenerateSettings) -> Iterator[Requests]:
    """Yield exactly `settings.requests` requests in time order, in batches of bounded size."""
    pending: list[Requests] = []
    rows = 0
    for slot in _slots(settings):
        pending.append(slot)
        rows += len(slot)
        if rows >= BATCH_ROWS:
            yield Requests.concat(pending)
            pending, rows = [], 0
    if pending:
        yield Requests.concat(pending)


def _slots(settings: GenerateSettings) -> Iterator[Requests]:
    """Yield the requests of each slot of time, within which popularity stands still."""
    # Sizes have a stream of their own, so that asking for them changes no request.
    random, size_random = np.random.default_rng(settings.seed).spawn(2)
    demand = _Demand(settings, random)
    videos = np.array([f"v{n}" for n in range(settings.videos)], object)
    edges = np.array([_letters(n) for n in range(settings.edges)], object)
    sizes = np.zeros(settings.videos, np.int64)
    if settings.sizes:
        sizes[:] = size_random.lognormal(math.log(MEDIAN_SIZE), 1.0, settings.videos)

    hours = settings.days * 24
    slots = math.ceil(max(hours, settings.requests / BATCH_ROWS))
    width = hours / slots
    middles = (np.arange(slots) + 0.5) * width
    rate = 1 + DAILY_SWING * np.cos(2 * np.pi * (middles - PEAK_HOUR) / 24)
    counts = random.multinomial(settings.requests, rate / rate.sum())
    for middle, count in zip(middles[counts > 0], counts[counts > 0], strict=True):
        offsets = (middle + width * (np.sort(random.random(count)) - 0.5)) * HOUR
        video, edge = demand.draw(middle, count)
        time = (START * 1000 + np.floor(offsets * 1000)) / 1000
        yield Requests.of(time, videos[video], edges[edge], sizes[video])


class _Demand:
    """Who asks for what, hour by hour."""

    def __init__(self, settings: GenerateSettings, random: Generator) -> None:
        self._random = random
        # Ranks are shuffled, so that an id says nothing of popularity.
        self._steady = (random.permutation(settings.videos) + 1.0) ** -settings.zipf
        releases = int(settings.videos * RELEASED_SHARE)
        self._released = random.permutation(settings.videos)[:releases]
        self._release_hour = random.uniform(-LEAD_IN_HOURS, settings.days * 24, releases)
        self._rise_hours = random.lognormal(math.log(3), 0.7, releases)
        self._fade_hours = random.lognormal(math.log(36), 0.7, releases)
        self._edge_weights = np.arange(1.0, settings.edges + 1) ** -0.5
        self._home = self._pick(self._edge_weights, settings.videos)

    def draw(self, hour: float, count: int) -> tuple[Ints, Ints]:
        """Return the videos and edges of `count` requests."""
        age = np.maximum(hour - self._release_hour, 0)
        risen = -np.expm1(-age / self._rise_hours)
        faded = RELEASE_PEAK * np.exp(-age / self._fade_hours) + RELEASE_TAIL
        weights = self._steady.copy()
        weights[self._released] *= risen * faded
        video = self._pick(weights, count)
        at_home = self._random.random(count) < HOME_SHARE
        return video, np.where(at_home, self._home[video], self._pick(self._edge_weights, count))

    def _pick(self, weights: Floats, count: int) -> Ints:
        return self._random.choice(len(weights), count, p=weights / weights.sum())


def _letters(number: int) -> str:
    """Name edges A to Z, then AA, AB and so on."""
    before, last = divmod(number, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)
