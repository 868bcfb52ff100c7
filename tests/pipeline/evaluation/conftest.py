import numpy as np
import pytest

from operators.records import Requests
from pipeline.evaluation.workload import Workload


@pytest.fixture(scope="session")
def edge_of():
    """Build an edge from its videos in order, a request every 10 s unless times are given."""

    def build(videos, time=None, size=0, default_size=1, part=None):
        time = 10.0 * np.arange(1, len(videos) + 1) if time is None else time
        requests = Requests.of(time, [str(video) for video in videos], size=size, part=part or 0)
        return Workload.of([requests], default_size, parts=bool(part)).edges[0]

    return build
