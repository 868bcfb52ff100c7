"""A live stream, second by second, in which one edge's clock is wrong."""

import itertools
import pickle
import re

import numpy as np
import pytest

from pipeline.job.monitoring.status import EdgeInput
from pipeline.job.source.reorder_buffer import ReorderBuffer
from tests.support.source import add, config_of, record

START, HOUR, PARTITIONS = 1.8e9, 3600, 2


class Stream:
    def __init__(self, until_end=False):
        self.now, self.ends, self.out = START, [[0] * PARTITIONS], []
        self.buffer = None
        self.restart(until_end)

    def restart(self, until_end=False):
        stored = self.buffer and pickle.loads(pickle.dumps(self.buffer.snapshot()))
        self.buffer = ReorderBuffer(config_of(until_end=until_end), stored)
        self.until_end = until_end
        self.buffer.add_partitions(range(PARTITIONS))

    def second(self, *requests):
        """Take (edge, partition, offset of its clock), and keep (edge, due, time, wall clock)."""
        self.now += 1
        buffer, ends = self.buffer, list(self.ends[-1])
        if not self.until_end:
            buffer.rewind_if_ahead(self.now)
        for edge, partition, offset in requests:
            add(buffer, [record(self.now + offset, edge)], partition, ends[partition], self.now)
            ends[partition] += 1
        self.ends.append(ends)
        settled = dict(enumerate(self.ends[-3:][0]))
        idle = {p for p in settled if settled[p] == ends[p]}
        buffer.advance_clock(self.now, (), range(PARTITIONS), idle, settled)
        buffer.update_watermark(self.now)
        batch = buffer.release()
        r = batch.requests
        self.out += [(*row, self.now) for row in zip(r.edge, r.due, r.time, strict=True)]
        return batch

    def run(self, seconds, *requests):
        return [self.second(*requests) for _ in range(seconds)]

    def of(self, edge):
        self.run(30)
        return np.array([row[1:] for row in self.out if row[0] == edge]).T


@pytest.mark.parametrize("offset", [10, 8 * HOUR, -120, -8 * HOUR])
@pytest.mark.parametrize("partition", [0, 1])
@pytest.mark.parametrize("wrong_edge_first", [False, True])
def test_a_wrong_clock_neither_delays_another_edge_nor_makes_it_late(
    offset, partition, wrong_edge_first, caplog
):
    stream, wrong = Stream(), [("B", partition, offset)] * 5
    stream.run(10, *(wrong if wrong_edge_first else [("A", 0, 0)] * 3))
    for _ in range(8):
        stream.second(*wrong, ("A", 0, 0))
        stream.run(4, *wrong)
    due, time, released = stream.of("A")
    assert len(due) == 8 + 30 * (not wrong_edge_first)
    assert (due == time).all()
    # A slow edge that is alone looks like a replay, until three requests show the real time.
    assert (released - time)[2 * (wrong_edge_first and offset < 0) :].max() <= 6
    assert len(stream.of("B")[0]) == 200 + 50 * wrong_edge_first
    told = [int(seconds) for seconds in re.findall(r"edge 'B' is (\d+) s", caplog.text)]
    assert max(told) == pytest.approx(abs(offset), abs=2)
    assert "edge 'A'" not in caplog.text


def test_a_fast_edge_is_corrected_to_the_delay_that_the_others_have():
    stream = Stream()
    stream.run(5, ("A", 0, -20), ("A", 1, -20))
    stream.run(60, ("A", 0, -20), *[("B", 0, 120)] * 5, ("A", 1, -20))
    assert stream.of("B")[1][-1] == pytest.approx(stream.of("A")[1][-1], abs=1)
    assert stream.buffer.counts.late == 0


def test_an_offset_outlasts_a_restart_with_a_backlog_and_ends_when_the_clock_is_fixed():
    stream = Stream()
    stream.run(10, ("A", 0, 0), ("B", 0, 120))
    stream.restart()
    stream.now += 600
    stream.second(*[(e, 0, ago + s) for ago in range(-600, 0) for e, s in (("A", 0), ("B", 120))])
    stream.run(10, ("A", 0, 0), ("B", 0, 0))
    assert stream.buffer.snapshot()["clock_offsets"] == {}
    assert stream.of("B")[1].tolist() == stream.of("A")[1].tolist()
    assert stream.buffer.counts.late == 0


def test_one_wrong_time_leaves_the_edges_other_requests_as_they_are():
    stream = Stream()
    stream.run(10, ("A", 0, 0), ("A", 0, 1800), ("A", 0, 0))
    times = stream.of("A")[1].tolist()
    assert (len(times), max(times), stream.buffer.counts.late) == (30, START + 10, 0)
    assert all(times.count(START + second) >= 2 for second in range(1, 11))


def test_a_watermark_in_the_future_recovers_without_going_back(caplog):
    stream = Stream(until_end=True)  # which does not correct the wrong clock
    stream.run(5, ("A", 0, 0))
    stream.run(1, *[("B", 0, 100)] * 5, *[("B", 1, 100)] * 5)
    batches = stream.run(10, ("A", 0, 0))
    assert stream.buffer.counts.buffered >= 10
    stream.restart()
    batches += stream.run(6, ("A", 0, 0))
    assert stream.buffer.counts.buffered <= 4
    assert "wrong clock had put event time" in caplog.text
    stream.restart()
    batches += stream.run(1000, ("A", 0, 0))
    for before, batch in itertools.pairwise(batches):
        assert batch.watermark >= before.watermark
        assert (batch.requests.due >= before.watermark).all()
    assert batches[-1].watermark == stream.now - 3
    assert stream.buffer.snapshot()["slew"] is None
    assert len(stream.of("A")[0]) == 1021


def read_backlog(rows, until_end):
    """Read (edge, time, Kafka's timestamp) a day after they were written."""
    buffer, now = ReorderBuffer(config_of(until_end=until_end)), START + 24 * HOUR
    buffer.add_partitions([0])
    for first in range(0, len(rows), 100):
        edges, times, written = zip(*rows[first : first + 100], strict=True)
        add(buffer, list(map(record, times, edges)), 0, first, now, written)
    buffer.end_input(now)
    buffer.update_watermark(now)
    return buffer.release().requests


@pytest.mark.parametrize("until_end", [False, True])
@pytest.mark.parametrize("offset", [120, 8 * HOUR])
def test_kafka_s_timestamps_show_a_fast_edge_in_a_backlog(offset, until_end, caplog):
    edges = [("A", 0), *[("B", offset)] * 4]
    rows = [(e, START + n + ahead, START + n + 0.5) for n in range(200) for e, ahead in edges]
    requests = read_backlog(rows, until_end)
    assert requests.due.tolist() == [START + n for n in range(200) for _ in edges]
    assert re.findall(r"edge '(.)' is (\d+) s ahead", caplog.text) == [("B", f"{offset - 0.5:.0f}")]


@pytest.mark.parametrize("pace", [1e-3, 1], ids=["a replay into the future", "a slow producer"])
def test_times_after_kafka_s_timestamps_are_kept_if_they_make_nothing_late(pace):
    rows = [
        ("AB"[n % 2], START + n, START + pace * n + (50 if pace < 1 else -90)) for n in range(300)
    ]
    assert read_backlog(rows, until_end=True).due.tolist() == [time for _, time, _ in rows]


def test_each_edge_s_delay_offset_and_late_requests_are_reported():
    stream = Stream()
    stream.run(10, *[("A", 0, 0)] * 3)
    stream.run(20, *[("A", 0, 0)] * 3, ("fast", 0, 120), ("slow", 0, -40))
    stream.restart()
    stream.run(10, *[("A", 0, -2)] * 3, ("slow", 0, -30))
    stream.run(10)
    stream.buffer.update_edge_counts(stream.now)
    assert stream.buffer.counts.edges == {
        "A": EdgeInput(0, 2, 0),
        "fast": EdgeInput(0, None, 120),
        "slow": EdgeInput(30, 30, 0),
    }


@pytest.mark.parametrize("offset", [0, 8 * HOUR, -8 * HOUR, 1e9])
def test_pins_from_a_wrong_clock_take_effect_at_once_and_disturb_nothing(offset):
    stream = Stream()
    stream.run(10, ("A", 0, 0))
    at, week = stream.now + offset, 7 * 24 * HOUR
    pins = [record(at + n / 100, "*", kind="pin", until=at + week * (n < 5)) for n in range(6)]
    add(stream.buffer, pins, 1, 0, stream.now)
    stream.restart()
    batches = stream.run(6, ("A", 0, 0))
    [pins] = [b.requests[is_pin] for b in batches if (is_pin := b.requests.pinned_until != 0).any()]
    assert (pins.pinned_until > pins.due).tolist() == [True] * 5 + [False]
    assert batches[-1].watermark == stream.now - 3
    stream.buffer.update_edge_counts(stream.now)
    counts = stream.buffer.counts
    assert (counts.read, counts.late, counts.rejected, [*counts.edges]) == (16, 0, 0, ["A"])
