"""Time a request as each dimension grows tenfold. Kafka is left out: it would hide any growth."""

import contextlib
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from bytewax.testing import TestingSource, run_main
from msgspec.structs import replace

from operators.records import Refit, Requests
from operators.settings import CacheSettings, ModelSettings
from pipeline import offline
from pipeline.flow import Sinks, build_flow
from pipeline.job.memory import tune_memory
from pipeline.job.source.reorder_buffer import RELEASE_RECORDS
from pipeline.synthetic.requests import generate
from pipeline.synthetic.settings import GenerateSettings
from tests.support.streams import batches

FEW_REQUESTS, MANY_EDGES, LARGE_CACHE = 300_000, 500, 5000
SHORT_RUNS = 5
WARM_UP = GenerateSettings(requests=100_000, videos=100_000, days=3)  # reaches all compiled code


class Turns:
    """Lets flows run one batch each in turn, so that a drift in the machine's speed hits all."""

    def __init__(self, flows):
        self._queue, self._changed = list(range(flows)), threading.Condition()

    @contextlib.contextmanager
    def joined(self, flow):
        self._wait(flow)
        try:
            yield
        finally:
            with self._changed:
                self._queue.remove(flow)
                self._changed.notify_all()

    def paced(self, flow, arrivals):
        for batch in arrivals:
            with self._changed:
                self._queue.append(self._queue.pop(0))
                self._changed.notify_all()
            self._wait(flow)
            yield batch

    def _wait(self, flow):
        with self._changed:
            self._changed.wait_for(lambda: self._queue[0] == flow)


def arrivals_of(shape):
    return list(
        offline.source_batches(batches(Requests.concat(list(generate(shape))), RELEASE_RECORDS))
    )


def run_flow(arrivals, capacity=200, model="pooled", take_decisions=lambda _: None):
    """Return the CPU seconds, with all outputs encoded, and the refits."""
    refits, discard = [], offline.CallbackSink(lambda _: None)
    reports = offline.CallbackSink(
        lambda report: isinstance(report, Refit) and refits.append(report)
    )
    settings = ModelSettings(model=model), CacheSettings(capacity=str(capacity))
    sinks = Sinks(offline.CallbackSink(take_decisions), discard, reports=reports)
    began = time.thread_time()
    run_main(
        build_flow(TestingSource(arrivals), sinks, *settings), epoch_interval=offline.ONE_EPOCH
    )
    return time.thread_time() - began, refits


def side_by_side(*runs):
    """Return the CPU seconds of each run, given as its arrivals and its capacity."""
    turns = Turns(len(runs))

    def timed(flow):
        arrivals, capacity = runs[flow]
        with turns.joined(flow):
            return run_flow(turns.paced(flow, arrivals), capacity)[0]

    with ThreadPoolExecutor(len(runs)) as pool:
        return list(pool.map(timed, range(len(runs))))


def measure(shape, _folder):
    tune_memory()  # as the job does
    run_flow(arrivals_of(WARM_UP))
    trace = arrivals_of(shape)
    larger = {
        "videos": (arrivals_of(replace(shape, videos=shape.videos * 10)), 200),
        "edges": (arrivals_of(replace(shape, edges=shape.edges * 10)), 200),
        "capacity": (trace, 2000),
    }
    usual, *others = (s / shape.requests for s in side_by_side((trace, 200), *larger.values()))
    yield "the operators and encoders alone", f"{usual * 1e6:.2f} µs per request", ""
    for name, seconds in zip(larger, others, strict=True):
        yield f"10× the {name}", f"{seconds * 1e6:.2f} µs", f"{seconds / usual:.2f}×"

    small, sent = GenerateSettings(requests=FEW_REQUESTS), Counter()
    runs = [(arrivals_of(replace(small, edges=edges)), 200) for edges in (5, MANY_EDGES)]
    repeats = [side_by_side(*runs) for _ in range(SHORT_RUNS)]
    few, many = (sum(seconds) / SHORT_RUNS for seconds in zip(*repeats, strict=True))
    yield (
        f"{FEW_REQUESTS:,} requests over {MANY_EDGES} edges, against 5",
        f"{many:.1f} s against {few:.1f} s",
        f"{many / few:.2f}×",
    )

    def count(messages):
        for value in messages.values:
            sent[b'"type":"contents"' in value] += len(value)

    run_flow(arrivals_of(replace(small, videos=50_000)), LARGE_CACHE, take_decisions=count)
    share = f"{sent[True] / sent.total():.0%} of the decisions' bytes"
    yield f"`contents` at {LARGE_CACHE:,} videos per edge", f"{sent[True] / 1e6:.1f} MB", share
