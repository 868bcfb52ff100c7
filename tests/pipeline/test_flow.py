"""Decisions depend on the requests alone."""

import math
import pickle
import pickletools
import signal
from datetime import timedelta

import numpy as np
import orjson
import pytest
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import TestingSource as Source
from bytewax.testing import run_main

from operators.edges.operator import RankedCacheLogic
from operators.edges.output.shields import with_tier_fetches
from operators.records import Requests
from operators.settings import CacheSettings, ModelSettings
from operators.stream.key_groups import by_video
from operators.stream.requests import KeyedRequests, SourceBatch
from operators.videos.operator import IntensityLogic
from pipeline import offline
from pipeline.evaluation.policies.classic import lru_served
from pipeline.flow import Sinks, build_flow
from pipeline.synthetic.requests import generate
from pipeline.synthetic.settings import GenerateSettings
from tests.support.streams import (
    batches,
    changes,
    decisions,
    play,
    published,
    segments,
    stream,
    totals,
)

VARIANTS = pytest.mark.parametrize(
    ("model", "cache"),
    [
        ({"forget_after": 24}, {}),
        ({"model": "paper", "forget_after": 24}, {}),
        ({"key_groups": 2}, {"prefetch_budget": 0.1, "prefetch_hours": 0.5}),
        ({"key_groups": 1}, {"parts": True, "capacity": "20kB"}),
        ({"key_groups": 2}, {"parts": True, "partial": True, "capacity": "10kB"}),
    ],
    ids=["pooled", "paper", "prefetch", "parts", "partial"],
)


def traffic(cache):
    return segments(380, edges=5) if cache.get("parts") else stream()


def run(arrivals, model, cache, recovery=None):
    decided = []
    cache = CacheSettings(**{"capacity": "10"} | cache)
    flow = build_flow(
        Source(arrivals), Sinks(offline.CallbackSink(decided.append)), ModelSettings(**model), cache
    )
    run_main(flow, epoch_interval=timedelta(0) if recovery else None, recovery_config=recovery)
    return [orjson.loads(v) for m in sorted(decided, key=lambda m: m.edge) for v in m.values]


@VARIANTS
def test_any_batch_size_gives_the_same_messages(model, cache):
    requests = traffic(cache)[:1500]
    whole = decisions(requests, batch=len(requests), cache=cache, **model)
    assert len(changes(whole)) > 100
    for size in (7, 311):
        assert decisions(requests, batch=size, cache=cache, **model) == whole


def test_a_crowded_second_is_counted_whole_and_in_any_batches(monkeypatch):
    monkeypatch.setattr("operators.videos.operator.CROWDED", 50)
    calm = stream()
    crowd = Requests.of(calm.time[-1] + np.linspace(0.01, 1, 4000), calm.video, calm.edge)
    requests = Requests.concat([calm, crowd])
    assert decisions(requests, batch=311) == decisions(requests, batch=8000)
    _, ticks, reports = published(requests, 10)
    counts = {
        (t["edge"], v): n for t in ticks for v, n in zip(t["videos"], t.get("n", ()), strict=False)
    }
    assert (
        sum(counts.values()) == totals(reports, "requests") == np.count_nonzero(~requests.negative)
    )


def test_one_request_at_a_time_gives_the_same_messages():
    requests = stream(300)
    assert decisions(requests, batch=1) == decisions(requests)


@VARIANTS
def test_cutting_the_trace_short_changes_no_earlier_decision(model, cache):
    requests = traffic(cache)
    cut = requests.time[2500]
    whole, short = (
        changes(decisions(r, cache=cache, **model)) for r in (requests, requests[:2500])
    )
    assert [c for c in short if c["time"] < cut] == [c for c in whole if c["time"] < cut]


@VARIANTS
def test_readers_that_run_apart_and_in_disorder_give_the_same_messages(model, cache):
    requests, random = traffic(cache), np.random.default_rng(0)
    owner, queues = random.integers(3, size=len(requests)), []
    for reader in range(3):
        own = requests[owner == reader]
        shuffled = [b[random.permutation(len(b))] for b in batches(own, 50 + 200 * reader)]
        queues.append([SourceBatch(reader, 3, KeyedRequests.of(b), b.time.max()) for b in shuffled])
        queues[-1].append(
            SourceBatch(reader, 3, KeyedRequests.of(own[:0]), own.time[-1], finished=True)
        )
    turns = random.permutation([reader for reader in range(3) for _ in queues[reader]])
    mixed = run([queues[reader].pop(0) for reader in turns], model, cache)
    assert mixed == decisions(requests, cache=cache, **model)


@VARIANTS
def test_a_run_that_is_aborted_and_resumed_makes_the_same_changes(model, cache, tmp_path):
    requests = traffic(cache)
    arrivals = list(offline.source_batches(batches(requests, 333)))
    inputs = [[*arrivals[:at], Source.ABORT()] for at in (1, 5, 9)] + [arrivals]
    init_db_dir(tmp_path, 1)
    lives = [run(items, model, cache, RecoveryConfig(str(tmp_path))) for items in inputs]
    assert all(life[0]["type"] == "contents" for life in lives)
    resumed = sorted((m for life in lives for m in life), key=lambda m: m["edge"])
    assert changes(resumed) == changes(decisions(requests, cache=cache, **model))


def test_a_smaller_capacity_takes_effect_at_the_restart(tmp_path):
    first, second, end = offline.source_batches(batches(stream(edges=1), 2000))
    idle = SourceBatch(0, 1, KeyedRequests.of(Requests.of()), -math.inf)
    arrivals = [first, Source.ABORT(), idle, second, end]
    init_db_dir(tmp_path, 1)
    before, after = (
        run(arrivals, {}, {"capacity": c}, RecoveryConfig(str(tmp_path))) for c in ("30", "5")
    )
    assert [len(after[0]["evict"]), len(after[1]["videos"])] == [25, 5]
    assert len(list(play(before + after))[-1][1]) == 5


@pytest.mark.parametrize("preset", ["pooled", "paper"])
def test_snapshots_hold_none_of_our_classes(preset):
    model, requests = ModelSettings(model=preset, key_groups=1), stream()
    videos = IntensityLogic(
        model, CacheSettings(capacity="5", prefetch_budget=1), None, float, None
    )
    edges = RankedCacheLogic(model, CacheSettings(capacity="5"), None, float, None)
    [(_, parcel)] = by_video(SourceBatch(0, 1, KeyedRequests.of(requests), requests.time[-99]), 1)
    updates = videos.on_batch([parcel])[0][-1]
    edges.on_batch([with_tier_fetches(updates, CacheSettings(capacity="5"))])
    stored = pickle.dumps([videos.snapshot(), edges.snapshot()])
    texts = [text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)]
    assert "numpy" in texts
    assert not [text for text in texts if text.startswith(("operators", "pipeline"))]


def test_an_error_in_the_input_is_raised_as_it_is():
    def broken():
        yield stream(10)
        raise OSError("disk")

    with pytest.raises(OSError, match="disk"):
        offline.decide(broken(), ModelSettings(), CacheSettings(capacity="1"))


def test_ctrl_c_inside_the_flow_is_raised_as_it_is():
    def interrupt(_):
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        offline.run(
            [stream(10)],
            Sinks(offline.CallbackSink(interrupt)),
            ModelSettings(),
            CacheSettings(capacity="1"),
        )


@pytest.mark.parametrize(
    "shape",
    [
        {"requests": 40_000, "days": 84, "edges": 1, "videos": 3000},
        {"requests": 300_000, "days": 0.1, "edges": 3, "videos": 5000},
    ],
    ids=["20 an hour", "millions a day"],
)
def test_the_defaults_beat_lru_at_any_request_rate(shape):
    trace, tallies = list(generate(GenerateSettings(**shape))), []
    offline.run(
        trace,
        Sinks(None, reports=offline.CallbackSink(tallies.append)),
        ModelSettings(),
        CacheSettings(capacity="50"),
    )
    hits = sum({t.edge: t.hits for t in tallies if hasattr(t, "hits")}.values())
    assert hits > 1.05 * sum(lru_served(trace, CacheSettings(capacity="50")).values())
