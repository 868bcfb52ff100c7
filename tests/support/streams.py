"""Small generated streams, and ways to run them through the operators."""

import numpy as np
import orjson

from operators.edges.operator import RankedCacheLogic
from operators.model.likelihood import FitWindow, VideoEvents, loss
from operators.records import EdgeTotals, Requests
from operators.settings import CacheSettings, ModelSettings
from operators.stream.ordering import in_order
from operators.stream.requests import KeyedRequests
from operators.videos.group import VideoGroup
from pipeline import offline
from pipeline.flow import Sinks

START = 1_700_000_000.0
HOUR = 3600.0


def stream(count=4000, hours=100, videos=150, edges=3, seed=0, sizes=False):
    """Zipf requests whose favourites drift, on whole seconds and with ties, as in real logs."""
    random = np.random.default_rng(seed)
    time = np.sort(START + np.floor(random.uniform(0, hours * HOUR, count)))
    time[1::5] = time[::5][: len(time[1::5])]
    ids = (random.zipf(1.3, count) + (time - START) // (30 * HOUR)).astype(int) % videos
    edge = [f"e{e}" for e in random.integers(edges, size=count)]
    size = (1 + ids % 7) * 100 if sizes else 0
    return Requests.of(time, [f"v{i}" for i in ids], edge, size, random.random(count) < 0.01)


def segments(viewings=800, hours=12, videos=60, edges=2, seed=0, impatient=False):
    """Viewings that fetch up to 20 parts of one of two renditions, a part per 20 s.

    Of `impatient` viewers, four in five leave after two parts.
    """
    starts = stream(viewings, hours, videos, edges, seed)
    random, starts = np.random.default_rng(seed), starts[~starts.negative]
    counts = random.integers(1, 21, len(starts))
    if impatient:
        counts[random.random(len(starts)) < 0.8] = 2
    client = np.repeat(np.arange(len(starts)), counts)
    step = np.arange(len(client)) - np.repeat(np.cumsum(counts) - counts, counts)
    rendition, rows = random.integers(1, 3, len(starts))[client], starts[client]
    time = rows.time + 20 * step + random.integers(4, size=len(client)) / 4
    part, pattern = 100 * rendition + step, [f"{number}/*" for number in rendition]
    rows = Requests.of(
        time, rows.video, rows.edge, 100 * rendition, False, part, client + 1, False, pattern, step
    )
    return rows[np.argsort(time, kind="stable")]


def at_hours(*rows):
    """Requests from rows of (hours after START, video, edge, size, negative); two may do."""
    defaults = (None, None, "A", 0, False)
    hours, *columns = zip(*((*row, *defaults[len(row) :]) for row in rows), strict=True)
    return Requests.of(START + np.array(hours) * HOUR, *columns)


def batches(requests, size):
    return [requests[at : at + size] for at in range(0, len(requests), size)]


def decisions(requests, capacity=10, batch=1000, cache=None, **model):
    cache = CacheSettings(**{"capacity": str(capacity)} | (cache or {}))
    messages = offline.decide(batches(requests, batch), ModelSettings(**model), cache)
    return sorted(messages, key=lambda message: message["edge"])


def published(requests, capacity, cache=None, **model):
    decided, ticks, reports = [], [], []
    sinks = Sinks(
        *(offline.CallbackSink(seen.append) for seen in (decided, ticks)),
        None,
        offline.CallbackSink(reports.append),
    )
    offline.run(
        [requests],
        sinks,
        ModelSettings(**model),
        CacheSettings(capacity=str(capacity), **(cache or {})),
    )
    read = [[orjson.loads(value) for m in seen for value in m.values] for seen in (decided, ticks)]
    return *read, reports


def resume_each_run(monkeypatch):
    """Start the edges of each run from the state of the run before. It needs one key group."""
    started = []

    def resumed(model, cache, trained, timer, _, intensities):
        state = started[-1].snapshot() if started else None
        started.append(RankedCacheLogic(model, cache, trained, timer, state))
        return started[-1]

    monkeypatch.setattr("pipeline.flow.RankedCacheLogic", resumed)


def totals(reports, name):
    return sum({r.edge: getattr(r, name) for r in reports if isinstance(r, EdgeTotals)}.values())


def changes(messages):
    return [message for message in messages if message["type"] == "change"]


def play(messages):
    """Yield each change with what its edge then holds, checking that an edge could apply it."""
    held, seq = {}, {}
    for change in changes(messages):
        cache = held.setdefault(change["edge"], set())
        assert change["seq"] == seq.get(change["edge"], 0) + 1
        assert cache.issuperset(change["evict"]) and cache.isdisjoint(change["admit"])
        cache.difference_update(change["evict"])
        cache.update(change["admit"])
        seq[change["edge"]] = change["seq"]
        yield change, cache


def video_group(trained=None, **model):
    return VideoGroup(ModelSettings(**model), trained, lambda: 0.0)


def feed(group, requests, through=None, due=None):
    rows = in_order(KeyedRequests.of(requests, requests.time if due is None else due))
    return group.advance(rows, rows.due[-1] if through is None else through)[0]


def window(start=0.0, end=48.0, scale=0.001, rho=1.0, samples=()):
    return FitWindow(
        start, end, 0.5, 1.5, scale, np.full(4, float(rho)), np.sort(np.array(samples, float))
    )


def events(requests, negatives, window):
    time = np.r_[requests, negatives]
    number = np.r_[np.arange(1.0, len(requests) + 1), np.zeros(len(negatives))]
    order = np.argsort(time, kind="stable")
    return VideoEvents.of(time[order], number[order], window)


def loss_and_slope(theta, events, window):
    slope = np.empty(4)
    return loss(np.array(theta, float), events, window, slope, np.empty(4)), slope
