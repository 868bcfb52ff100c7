"""Time a request as each dimension grows tenfold. Kafka is left out: it would hide any growth."""

import time
from collections import Counter

from bytewax.testing import TestingSource, run_main
from msgspec.structs import replace

from operators.records import Refit, Requests
from operators.settings import CacheSettings, ModelSettings
from pipeline import offline
from pipeline.flow import Sinks, build_flow
from pipeline.job.reader.intake import ARRIVAL_RECORDS
from pipeline.traces.generate import generate
from pipeline.traces.settings import GenerateSettings
from tests.support.streams import batches

FEW_REQUESTS, MANY_EDGES, LARGE_CACHE = 300_000, 500, 5000


def run_flow(shape, capacity=200, model="pooled", take_decisions=lambda _: None):
    """Return the CPU seconds per request, with all outputs encoded, and the refits."""
    trace = list(offline.arrivals(batches(Requests.concat(list(generate(shape))), ARRIVAL_RECORDS)))
    refits, discard = [], offline.Calling(lambda _: None)
    reports = offline.Calling(lambda report: isinstance(report, Refit) and refits.append(report))
    settings = ModelSettings(model=model), CacheSettings(capacity=str(capacity))
    few = generate(replace(shape, requests=5000, days=1))
    offline.run(few, Sinks(discard, discard), *settings)  # loads the compiled code
    sinks = Sinks(offline.Calling(take_decisions), discard, reports=reports)
    began = time.process_time()
    run_main(build_flow(TestingSource(trace), sinks, *settings))
    return (time.process_time() - began) / shape.requests, refits


def measure(shape, _folder):
    usual, _ = run_flow(shape)
    yield "the operators and encoders alone", f"{usual * 1e6:.2f} µs per request", ""
    for name, larger, capacity in (
        ("videos", replace(shape, videos=shape.videos * 10), 200),
        ("edges", replace(shape, edges=shape.edges * 10), 200),
        ("capacity", shape, 2000),
    ):
        seconds, _ = run_flow(larger, capacity)
        yield f"10× the {name}", f"{seconds * 1e6:.2f} µs", f"{seconds / usual:.2f}×"

    small, sent = GenerateSettings(requests=FEW_REQUESTS), Counter()
    few, many = (run_flow(replace(small, edges=edges))[0] for edges in (5, MANY_EDGES))
    seconds = f"{many * FEW_REQUESTS:.1f} s against {few * FEW_REQUESTS:.1f} s"
    yield (
        f"{FEW_REQUESTS:,} requests over {MANY_EDGES} edges, against 5",
        seconds,
        f"{many / few:.2f}×",
    )

    def count(messages):
        for value in messages.values:
            sent[b'"type":"contents"' in value] += len(value)

    run_flow(replace(small, videos=50_000), LARGE_CACHE, take_decisions=count)
    share = f"{sent[True] / sent.total():.0%} of the decisions' bytes"
    yield f"`contents` at {LARGE_CACHE:,} videos per edge", f"{sent[True] / 1e6:.1f} MB", share
