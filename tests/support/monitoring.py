"""Made-up reports of a job, and its metrics port."""

import contextlib
import dataclasses
import json
from http.client import HTTPConnection

import numpy as np

from operators.edges.output.decisions import EdgeIntensities
from operators.records import EdgeTotals, Measured
from operators.settings import CacheSettings, ModelSettings
from pipeline import offline
from pipeline.flow import Sinks
from pipeline.job.monitoring.metrics import serve_metrics
from pipeline.messages import decode_intensities
from tests.support.kafka_server import free_port
from tests.support.streams import START, at_hours


def totals_of(edge, watermark=START, **counts):
    zeros = dict.fromkeys(("requests", "negatives", "hits", "writes", "prefetches"), 0)
    return EdgeTotals(edge, watermark, **zeros | counts)


def measured_edge(edge, requested, hit, plain_missed, is_control=False, logged_min_uses=0, **more):
    """Return totals from gigabytes. The edge serves as predicted."""
    more |= {"requested": requested, "logged": requested, "hit": hit}
    more |= {"lru_missed": plain_missed, "lru_missed_logged": plain_missed}
    state = {"is_control": is_control, "logged_min_uses": logged_min_uses}
    measured = Measured(**{name: n * 10**9 for name, n in more.items()}, **state)
    counts = {"bytes_requested": measured.requested, "bytes_hit": measured.hit}
    return totals_of(edge, requests=requested, hits=hit, measured=measured, **counts)


def tick(*videos, **columns) -> EdgeIntensities:
    """Return the job's word on these cached videos, of which each has one request more."""
    rows = [(0, video) for n, video in enumerate(videos, 1) for _ in range(n)]
    said = []
    sinks = Sinks(None, intensities=offline.CallbackSink(said.append))
    offline.run([at_hours(*rows)], sinks, ModelSettings(), CacheSettings(capacity="99"))
    last = decode_intensities(json.loads(said[-1].values[-1]))
    order = [list(last.videos).index(video) for video in videos]
    ours = {name: value[order] for name, value in vars(last).items() if type(value) is np.ndarray}
    given = {name: np.array(v) if type(v) is list else v for name, v in columns.items()}
    return dataclasses.replace(last, **ours | given)


@contextlib.contextmanager
def serving(status, price=None):
    """Yield a function from a path to the status code and the text of its answer."""
    port = free_port()

    def get(path):
        with contextlib.closing(HTTPConnection("127.0.0.1", port)) as connection:
            connection.request("GET", path)
            answer = connection.getresponse()
            return answer.status, answer.read().decode()

    with serve_metrics(str(port), status, price):
        yield get
