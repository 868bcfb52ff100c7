"""A reader on a real broker, without the flow behind it."""

import contextlib
import json
import time

import numpy as np
import psutil
import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions
from msgspec.structs import replace

from operators.records import Requests
from operators.settings import CacheSettings
from pipeline.job.config import RunConfig
from pipeline.job.settings import JobSettings
from pipeline.job.source.kafka import KafkaInput
from pipeline.job.source.reorder_buffer import ReorderBuffer
from pipeline.job.source.rescale import ReaderAssignment
from pipeline.kafka.admin import Admin
from pipeline.kafka.client import UnreachableError
from pipeline.kafka.offsets import OffsetPoller
from pipeline.kafka.replay import Replay
from tests.support.jobs import create_requests, send
from tests.support.producers import producer_for
from tests.support.source import record

THEN = 1_700_000_000


class Reader:
    def __init__(self, kafka, share=(), stored=None, **job):
        config = RunConfig(cache=CacheSettings(capacity="1"), kafka=kafka, job=JobSettings(**job))
        self.buffer, self.videos, self.ended = ReorderBuffer(config), [], False
        self.counts = self.buffer.counts
        self.feed = KafkaInput(
            config, ReaderAssignment(*share), lambda positions: None, self.buffer, stored
        )

    def until(self, condition, room=10_000):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, self.counts
            read = self.counts.read
            if self.feed.fill(room):
                self.buffer.end_input(time.time())
            self.buffer.update_watermark(time.time())
            self.videos += self.buffer.release().requests.video
            time.sleep(0.02 * (self.counts.read == read))

    def to_the_end(self):
        self.until(lambda: self.buffer.input_ended and not self.counts.buffered)
        return self.videos


@pytest.fixture
def open_reader(kafka):
    with contextlib.ExitStack() as stack:

        def opened(settings=kafka, **options):
            reader = Reader(settings, **options)
            stack.callback(reader.feed.close)
            return reader

        yield opened


def request(video, at=THEN):
    return json.dumps({"time": at, "video": video})


def test_a_new_job_starts_where_it_is_told(kafka, open_reader, caplog):
    create_requests(kafka, 2)
    producer, topic, now = (
        Producer({"bootstrap.servers": kafka.brokers}),
        kafka.topic("requests"),
        time.time(),
    )
    for partition, video, age in [(0, "older", 3000), (1, "old", 2000), (0, "recent", 100)]:
        producer.produce(
            topic, request(video), partition=partition, timestamp=int(now - age) * 1000
        )
    assert producer.flush(30) == 0
    assert len(open_reader(until_end=True).to_the_end()) == 3
    assert open_reader(until_end=True, start="-10m").to_the_end() == ["recent"]
    assert open_reader(until_end=True, start=str(int(now))).to_the_end() == []
    reset = replace(kafka, kafka={"auto.offset.reset": "latest"})
    latest = [open_reader(start="latest"), open_reader(reset)]
    stored = latest[0].feed.snapshot()
    assert not caplog.text
    send(kafka, [request("new").encode()], partition=1)
    for reader in [*latest, open_reader(start="earliest", stored=stored)]:
        reader.until(lambda reader=reader: reader.counts.read)
        assert [v for batch in reader.buffer._requests.batches for v in batch.video] == ["new"]
    assert "--start has no effect" in caplog.text


def test_an_open_transaction_is_awaited_up_to_the_limit(kafka, open_reader, caplog):
    create_requests(kafka, 2)
    topic = kafka.topic("requests")
    producer = Producer({"bootstrap.servers": kafka.brokers, "transactional.id": topic})
    producer.init_transactions(60)
    producer.begin_transaction()
    began = time.time()
    producer.produce(topic, request("slow", began), partition=0)
    assert producer.flush(30) == 0
    send(kafka, [{"time": time.time(), "video": "quick"}], partition=1)
    options = {"lateness": 0.1, "idle_timeout": 0.2}
    patient, hasty = open_reader(**options), open_reader(**options, transaction_wait=0.5)
    hasty.until(lambda: hasty.videos)
    assert "raise --transaction-wait" in caplog.text
    patient.until(lambda: patient.counts.transaction_wait > 1.5)
    assert patient.buffer.watermark < began
    assert open_reader(until_end=True).to_the_end() == ["quick"]
    assert "stops at an open transaction on partition 0" in caplog.text
    producer.commit_transaction(60)
    for reader in (patient, hasty):
        reader.until(lambda reader=reader: len(reader.videos) == 2)
    assert (patient.counts.late, patient.counts.transaction_wait, hasty.counts.late) == (0, 0, 1)


def test_an_outage_while_records_expire_and_a_partition_is_added_is_waited_out(
    kafka, open_reader, monkeypatch
):
    topic, admin = kafka.topic("requests"), AdminClient({"bootstrap.servers": kafka.brokers})
    send(kafka, [request("lost").encode()] * 7 + [request("kept").encode()])
    reader = open_reader(stored={"topic_id": None, "positions": {0: 2}, "header": None})

    def unreachable(*_):
        raise UnreachableError("no answer")

    with monkeypatch.context() as outage:
        outage.setattr(Admin, "partitions", unreachable)
        outage.setattr(OffsetPoller, "_ask", unreachable)
        for answer in admin.delete_records([TopicPartition(topic, 0, 7)]).values():
            answer.result()
        admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
        reader.until(lambda: reader.counts.trouble and reader.feed._reader.lost)
    send(kafka, [request("added").encode()], partition=1)
    reader.until(lambda: reader.counts.read == 2)
    assert (reader.counts.expired, reader.counts.trouble) == (5, None)


def test_a_partition_of_records_that_are_no_requests_holds_nothing_back(kafka, open_reader):
    create_requests(kafka, 2)
    send(kafka, [request("v", THEN + second).encode() for second in range(10)])
    producer, reader = Producer({"bootstrap.servers": kafka.brokers}), open_reader(idle_timeout=1)

    def chatter():
        producer.produce(kafka.topic("requests"), b"chatter", partition=1)
        producer.flush(30)
        return reader.videos

    reader.until(chatter)
    assert reader.counts.rejected


def test_an_empty_partition_of_a_recreated_topic_is_idle(kafka, open_reader):
    create_requests(kafka, 2)
    send(kafka, [request("v", THEN + second).encode() for second in range(10, 20)])
    stored = {"topic_id": "the old one", "positions": {0: 70, 1: 70}, "header": None}
    reader = open_reader(stored=stored, accept_new_topic=True, idle_timeout=0.2)
    reader.buffer._clock.read(1, np.full(3, float(THEN)), np.arange(67, 70), time.time())
    reader.until(lambda: reader.videos)
    assert reader.counts.read == 10


def test_partitions_that_run_ahead_are_paused_and_lose_nothing(kafka, open_reader, monkeypatch):
    monkeypatch.setattr("pipeline.job.source.reorder_buffer.MAX_AHEAD", 2000)
    videos = np.random.default_rng(1).zipf(1.5, 60_000).astype(str).tolist()
    Replay(kafka, 4).send([Requests.of(THEN + np.arange(len(videos)), videos)])
    reader, held = open_reader(until_end=True), []
    reader.until(lambda: held.append(reader.counts.buffered) or reader.buffer.input_ended, room=500)
    assert sorted(reader.to_the_end()) == sorted(videos)
    assert 2000 < max(held) < 6000
    assert reader.counts.late == 0


def test_many_partitions_take_few_descriptors(kafka, open_reader):
    Replay(kafka, 40).send([Requests.of(np.full(500, THEN), list(map(str, range(500))))])
    before = psutil.Process().num_fds()
    assert len(open_reader(until_end=True).to_the_end()) == 500
    assert psutil.Process().num_fds() - before < 60


def test_an_edge_in_the_wrong_time_zone_is_found_under_until_end(kafka, open_reader, caplog):
    create_requests(kafka)
    rows = [(THEN + n, edge) for n in range(50) for edge in "ABBBB"]
    producer = producer_for(kafka, rows)
    for at, edge in rows:
        value = record(at + 8 * 3600 * (edge == "B"), edge)
        producer.produce(kafka.topic("requests"), value, timestamp=at * 1000)
    assert producer.flush(30) == 0
    reader = open_reader(until_end=True)
    assert len(reader.to_the_end()) == 250
    assert (reader.counts.late, reader.buffer.watermark) == (0, THEN + 49)
    assert "edge 'B' is 28800 s ahead" in caplog.text
