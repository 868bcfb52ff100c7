import itertools
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from operators.records import Requests
from pipeline.job.intake import Intake
from pipeline.job.settings import JobSettings
from pipeline.job.status import Status

THEN, NOW, YEAR_2099 = 1.4e9, 1.8e9, 4.07e9


def record(time, edge="A"):
    return json.dumps({"time": time, "video": "v", "edge": edge}).encode()


def take_in(partitions, size, max_edges=100):
    """Feed the partitions in turn, `size` records at a time, restarting after each arrival."""
    job, status, arrivals = JobSettings(max_edges=max_edges), Status(), []
    intake = Intake(job, status)
    intake.clock.grow(len(partitions))
    for start in range(0, max(map(len, partitions)), size):
        for partition, values in enumerate(partitions):
            if batch := values[start : start + size]:
                intake.add_records(partition, batch, np.arange(start, start + len(batch)), NOW)
            intake.clock.advance(NOW)
            arrivals.append(intake.release())
            status = Status()
            intake = Intake(job, status, pickle.loads(pickle.dumps(intake.snapshot())))
    return [*arrivals, intake.finish(NOW)], status


def outcome(arrivals):
    requests = [
        zip(a.requests.due, a.requests.time, a.requests.edge, strict=True) for a in arrivals
    ]
    rejected = [(r.partition, r.offset) for arrival in arrivals for r in arrival.rejected]
    return sorted(row for rows in requests for row in rows), sorted(rejected)


stamps = st.floats(THEN, THEN + 30) | st.sampled_from([0, YEAR_2099, THEN * 1000])
values = st.builds(record, stamps, st.sampled_from("ABC")) | st.binary(max_size=5)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    st.lists(st.lists(values, min_size=1, max_size=50), min_size=1, max_size=3), st.integers(1, 9)
)
def test_every_record_comes_out_once_whatever_the_batches(partitions, size):
    arrivals, status = take_in(partitions, size)
    requests, rejected = outcome(arrivals)
    assert status.read == sum(map(len, partitions)) == len(requests) + len(rejected)
    assert (status.rejected, status.held) == (len(rejected), 0)
    assert status.late == sum(due > time for due, time, _ in requests)
    assert (requests, rejected) == outcome(take_in(partitions, 1000)[0])
    for before, arrival in itertools.pairwise(arrivals):
        assert (arrival.requests.due >= before.watermark).all()
        assert (arrival.requests.due <= arrival.watermark).all()


@pytest.mark.parametrize("place", [0, 50, 99, 100])
def test_a_record_of_2099_is_rejected_wherever_it_stands(place):
    records = [record(THEN + second) for second in range(100)]
    records.insert(place, record(YEAR_2099))
    arrivals, status = take_in([records], 7)
    assert outcome(arrivals)[1] == [(0, place)]
    assert (status.late, arrivals[-1].watermark) == (0, THEN + 99)


@pytest.mark.parametrize("count", [1, 4])
def test_the_first_edges_in_event_time_fill_the_limit(count):
    records = [record(THEN + second, f"edge {99 - second}") for second in range(100)]
    partitions = [records[first::count] for first in reversed(range(count))]
    requests, rejected = outcome(take_in(partitions, 10, max_edges=3)[0])
    assert [edge for _, _, edge in requests] == ["edge 99", "edge 98", "edge 97"]
    assert len(rejected) == 97


def test_rows_of_a_file_meet_the_same_limits():
    intake = Intake(JobSettings(), Status())
    intake.add_rows(Requests.of([1, 2, 3], ["a", "b" * 2000, "c"]), 10, NOW)
    arrival = intake.finish(NOW)
    assert arrival.requests.video.tolist() == ["a", "c"]
    assert [rejected.offset for rejected in arrival.rejected] == [11]
