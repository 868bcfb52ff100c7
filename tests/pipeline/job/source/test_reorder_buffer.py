import itertools
import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from operators.records import Requests
from operators.stream.clock import LATE_RUN
from operators.stream.requests import KeyedRequests
from pipeline.job.source.reader_status import sum_counts
from pipeline.job.source.reorder_buffer import RELEASE_RECORDS, ReorderBuffer
from pipeline.job.source.rescale import FORMAT, ReaderAssignment, rescale_state
from pipeline.kafka.consumer import Records
from pipeline.messages.decoded import DecodedRecords
from tests.support.source import add, config_of, record

THEN, NOW, YEAR_2099 = 1.4e9, 1.8e9, 4.07e9
NO_FEED = {"topic_id": None, "positions": {}, "header": None}


def restarted(config, buffers, readers, partitions):
    states = [{"format": FORMAT, "intake": i.snapshot(), "feed": NO_FEED} for i in buffers]
    stored, buffers = pickle.loads(pickle.dumps(states)), []
    for share in (ReaderAssignment(reader, readers) for reader in range(readers)):
        buffer = ReorderBuffer(
            config, rescale_state(stored, share)["intake"], share.reader, readers
        )
        buffer.add_partitions(share.partitions(partitions))
        buffers.append(buffer)
    return buffers


def one_round(buffers):
    """Each reader acts on what it has heard so far, and then tells the others."""
    batches = []
    for reader, buffer in enumerate(buffers):
        buffer.update_watermark(NOW)
        batches.append(buffer.release())
        status = buffer.status()
        for other in buffers[:reader] + buffers[reader + 1 :]:
            other.receive(reader, status, NOW)
    return batches


def run_through(partitions, size, readers=(1,), max_edges=100):
    """Feed the partitions in turn, `size` records at a time. After each batch the job restarts,
    with the next number of `readers`. Return the batches of each run, and the totals."""
    config, counts, runs = config_of(24, max_edges=max_edges), itertools.cycle(readers), []
    buffers = [ReorderBuffer(config)]
    for start in range(0, max(map(len, partitions)), size):
        for partition, values in enumerate(partitions):
            buffers = restarted(config, buffers, next(counts), len(partitions))
            if batch := values[start : start + size]:
                add(buffers[partition % len(buffers)], batch, partition, start, NOW)
            for buffer in buffers:
                buffer.advance_clock(NOW)
            runs.append(one_round(buffers))
    for buffer in buffers:
        buffer.end_input(NOW)
    runs[-1] += one_round(buffers) + one_round(buffers)
    assert all(batch.finished for batch in runs[-1][-len(buffers) :])
    return runs, sum_counts([buffer.counts for buffer in buffers])


def outcome(runs):
    batches = [batch for run in runs for batch in run]
    requests = [zip(a.requests.due, a.requests.time, a.requests.edge, strict=True) for a in batches]
    rejected = [(r.partition, r.offset) for batch in batches for r in batch.rejected]
    assert not any(b"ann" in r.record for batch in batches for r in batch.rejected)
    return sorted(row for rows in requests for row in rows), sorted(rejected)


def end_of(runs):
    return max(batch.watermark for batch in runs[-1])


stamps = st.floats(THEN, THEN + 30) | st.sampled_from([0, THEN + 9, YEAR_2099, THEN * 1000])
values = st.builds(record, stamps, st.sampled_from("ABCDE"), client=st.just("ann")) | st.binary(
    max_size=5
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.lists(values, min_size=5, max_size=50), min_size=1, max_size=3),
    st.integers(2, 9),
    st.lists(st.integers(1, 4), min_size=1, max_size=3),
    st.integers(1, 5),
)
def test_every_record_comes_out_once_whatever_the_batches_and_readers(
    partitions, size, readers, max_edges
):
    runs, status = run_through(partitions, size, readers, max_edges)
    requests, rejected = outcome(runs)
    assert status.read == sum(map(len, partitions)) == len(requests) + len(rejected)
    assert (status.rejected, status.buffered) == (len(rejected), 0)
    assert status.late == sum(due > time for due, time, _ in requests)
    plain, _ = run_through(partitions, 1000, max_edges=max_edges)
    assert (requests, rejected, end_of(runs)) == (*outcome(plain), end_of(plain))
    decided = -np.inf
    for run in runs:
        watermarks = {}
        for batch in run:
            assert (batch.requests.due >= max(decided, watermarks.get(batch.reader, 0))).all()
            watermarks[batch.reader] = batch.watermark
        decided = max(decided, min(watermarks.values()))


@pytest.mark.parametrize("place", [0, 50, 99, 100])
def test_a_record_of_2099_is_rejected_wherever_it_stands(place):
    records = [record(THEN + second) for second in range(100)]
    records.insert(place, record(YEAR_2099))
    runs, status = run_through([records], 7)
    assert outcome(runs)[1] == [(0, place)]
    assert (status.late, end_of(runs)) == (0, THEN + 99)


@pytest.mark.parametrize(("count", "readers"), [(1, [1]), (4, [1]), (4, [2]), (4, [3, 1, 5])])
def test_the_first_edges_in_event_time_fill_the_limit(count, readers):
    records = [record(THEN + second, f"edge {99 - second}") for second in range(100)]
    partitions = [records[first::count] for first in reversed(range(count))]
    requests, rejected = outcome(run_through(partitions, 10, readers, max_edges=3)[0])
    assert [edge for _, _, edge in requests] == ["edge 99", "edge 98", "edge 97"]
    assert len(rejected) == 97


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 2, 9, 30]), st.sampled_from("ABCDE")), min_size=9),
    st.integers(1, 3),
    st.lists(st.integers(1, 3), min_size=1, max_size=3),
)
def test_a_silent_edge_frees_its_slot_whatever_the_readers(steps, count, readers):
    """Edges are retired after a day, which is 8 periods of 3 hours."""
    hours = np.cumsum([gap for gap, _ in steps]).tolist()
    rows = sorted(zip(hours, (edge for _, edge in steps), strict=True))
    last_period, expected = {}, []
    for hour, edge in rows:
        last_period = {e: period for e, period in last_period.items() if hour // 3 - period <= 8}
        if edge in last_period or len(last_period) < 2:
            last_period[edge] = hour // 3
            expected.append((3600 * hour, edge))
    records = [record(3600 * hour, edge) for hour, edge in rows]
    runs, _ = run_through([records[first::count] for first in range(count)], 3, readers, 2)
    assert [(time, edge) for _, time, edge in outcome(runs)[0]] == expected


@pytest.mark.parametrize("place", [50, 100])
def test_today_s_pin_takes_effect_in_a_replay_and_moves_no_clock(place):
    records = [record(THEN + second) for second in range(100)]
    records[place:place] = [record(NOW, "*", kind="pin", until=NOW + 60)] * 5
    runs, counts = run_through([records], 7, max_edges=1)
    dues = [due for due, _, edge in outcome(runs)[0] if edge == "*"]
    assert len(dues) == 5 and all(abs(due - THEN - place) < 10 for due in dues)
    assert (counts.read, counts.late, counts.rejected, end_of(runs)) == (100, 0, 0, THEN + 99)


def test_a_crowded_second_leaves_in_several_batches_before_time_moves_on():
    buffer, half = ReorderBuffer(config_of()), RELEASE_RECORDS // 2
    buffer.add_partitions([0])
    for batch in range(3):
        buffer.add_rows(Requests.of(np.full(half, THEN), "v"), batch * half, NOW)
    buffer.add_rows(Requests.of([THEN + 60] * 3, "v"), 3 * half, NOW)
    buffer.advance_clock(NOW)
    batches = one_round([buffer]) + one_round([buffer])
    assert [(len(a.requests), a.watermark) for a in batches] == [
        (2 * half, THEN),
        (half, THEN + 57),
    ]


def released(buffer, now=NOW):
    buffer.advance_clock(now)
    buffer.update_watermark(now)
    return buffer.release().requests


@pytest.mark.parametrize("partitions", [1, 3])
def test_a_trace_that_is_replayed_twice_does_not_pile_up(partitions):
    buffer, count, most, seconds = ReorderBuffer(config_of()), 300_000, 0, Counter()
    buffer.add_partitions(range(partitions))
    rows = KeyedRequests.of(Requests.of(THEN + np.arange(count), ["v"] * count))
    for offset in range(0, 2 * count, 20_000):
        some, offsets = rows[offset % count :][:20_000], offset + np.arange(20_000)
        for partition in range(partitions):
            records = Records([], [], np.full(20_000, partition), offsets, np.full(20_000, np.inf))
            buffer.add_records(records, DecodedRecords(some, np.arange(20_000), {}), NOW)
        due = released(buffer).due
        seconds.update(due[due >= THEN + count - 10].tolist())
        most = max(most, buffer.counts.buffered)
    assert max(most, *seconds.values()) < partitions * (LATE_RUN + 20_000)
    assert buffer.counts.late + buffer.counts.buffered >= partitions * (count - 10)
    assert buffer.watermark <= THEN + count + count / LATE_RUN


@pytest.mark.parametrize(("old_lines", "slow"), [(3000, 0), (0, 600), (3000, 20)])
def test_an_old_log_is_not_late_but_a_slow_clock_is(old_lines, slow, caplog):
    buffer, offset = ReorderBuffer(config_of()), 0
    buffer.add_partitions([0])
    old = (NOW - slow - np.arange(old_lines, 0, -1)).reshape(3, -1).tolist()
    for second in range(-10, 60):
        now = NOW + second
        times = [] if second < 0 else old[second] if second < 3 else [now - slow]
        values = [record(now)] * 5 + [record(time, "B") for time in times]
        add(buffer, values, 0, offset, now)
        released(buffer, now)
        offset += len(values)
    buffer.update_edge_counts(now)
    edge = buffer.counts.edges["B"]
    assert edge.late == buffer.counts.late == pytest.approx(56 * bool(slow), abs=3 * bool(slow))
    assert edge.log_delay == slow
    assert ("its clock is slow" in caplog.text) == bool(slow)
