import contextlib
import itertools
import os
import time

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from pipeline.errors import HrsError
from pipeline.kafka.admin import Admin
from pipeline.kafka.ordering import run_headers
from pipeline.kafka.producer import ReliableProducer
from pipeline.kafka.tail import tail
from tests.support.jobs import delete_topic


def write(kafka, values, keys):
    Admin(kafka).create_missing([kafka.topic("out")], 3)
    writer = ReliableProducer(kafka)
    writer.send(kafka.topic("out"), values, keys)
    writer.confirm()


def test_one_key_is_read_up_to_the_end(kafka):
    write(kafka, [b"1", b"2", b"3", b"4"], "ABAC")
    batches = tail(kafka, "out", until_end=True, key="A")
    assert [value for batch in batches for value in batch] == [b"1", b"3"]


def test_a_topic_that_is_written_to_all_the_time_is_caught_up_with(kafka):
    write(kafka, [b"old"], "A")
    writer, seen = ReliableProducer(kafka), []
    with contextlib.closing(tail(kafka, "out")) as batches:
        for batch in itertools.islice(batches, 20):
            seen.append(batch)
            writer.send(kafka.topic("out"), [b"new"] * 30, map(str, range(30)))
            writer.confirm()
    assert seen[0] == [b"old"] and [] in seen


def test_a_missing_topic_has_no_end(kafka):
    with pytest.raises(HrsError, match=f"no topic {kafka.topic('out')}"):
        next(tail(kafka, "out", until_end=True))


def test_an_endless_tail_follows_a_topic_that_comes_grows_and_is_recreated(kafka):
    admin, topic = AdminClient({"bootstrap.servers": kafka.brokers}), kafka.topic("out")
    with contextlib.closing(tail(kafka, "out")) as batches:
        assert next(batches) == []
        write(kafka, [b"1"], "A")
        assert next(filter(None, batches)) == [b"1"]
        assert [] in batches
        admin.create_partitions([NewPartitions(topic, 4)])[topic].result()
        producer = Producer({"bootstrap.servers": kafka.brokers})
        producer.produce(topic, b"2", partition=3)
        producer.flush(30)
        assert next(filter(None, batches)) == [b"2"]
        delete_topic(kafka, "out")
        write(kafka, [b"3", b"4"], "AA")
        assert b"3" in itertools.chain.from_iterable(batches)


def write_series(kafka, *series):
    """Send (values, partition, seconds ago, run) for one key. The first release sent no run."""
    Admin(kafka).create_missing([kafka.topic("out")], 3)
    writer, now = ReliableProducer(kafka), time.time()
    for values, partition, ago, run in series:
        headers = run_headers(run) if run else []
        writer.send_series(
            kafka.topic("out"), values, b"A", partition, int((now - ago) * 1000), headers
        )
    writer.confirm()


def read(kafka):
    return list(itertools.chain.from_iterable(tail(kafka, "out", until_end=True)))


@pytest.mark.parametrize("moves", [(0, 2, 1), (2, 0, 2)])
def test_a_key_that_moved_is_read_in_the_order_of_writing(moves, kafka, monkeypatch):
    monkeypatch.setattr("pipeline.kafka.tail.BUFFERED_BYTES", 100_000)
    stays = [[os.urandom(1000) for _ in range(count)] for count in (6000, 6000, 2)]
    write_series(kafka, *((stays[n], moves[n], 30 - n, None) for n in range(3)))
    assert read(kafka) == [*itertools.chain(*stays)]


def test_what_a_replaced_job_still_delivers_is_skipped(kafka, caplog):
    write_series(
        kafka,
        ([b"old 1", b"old 2"], 0, 20, 5),
        ([b"new 1", b"new 2"], 0, 10, 6),
        ([b"late 1", b"late 2"], 0, 19, 5),
        ([b"new 3"], 0, 9, 6),
        ([b"late, from a fast clock"], 0, 0, 5),
    )
    assert read(kafka) == [b"old 1", b"old 2", b"new 1", b"new 2", b"new 3"]
    assert "replaced" in caplog.text


@pytest.mark.parametrize("timestamps", ["LogAppendTime", "CreateTime"])
def test_a_replaced_job_is_skipped_whatever_its_timestamps(timestamps, kafka):
    """Its clock is 50 minutes ahead of its successor's."""
    admin, topic = AdminClient({"bootstrap.servers": kafka.brokers}), kafka.topic("out")
    config = {"message.timestamp.type": timestamps}
    admin.create_topics([NewTopic(topic, 1, config=config)])[topic].result()
    series = ([b"old"], 0, -3000, 5), ([b"new"], 0, 10, 60), ([b"late"] * 3, 0, -3001, 5)
    for each in (*series, ([b"last"], 0, 9, 60)):
        write_series(kafka, each)
    assert read(kafka) == [b"old", b"new", b"last"]


def test_a_lower_run_counts_again_once_it_has_outlived_the_higher(kafka):
    runs = [(b"a", 3000, 5), (b"rival", 2900, 60), (b"b", 2000, 5), (b"c", 1300, 5)]
    write_series(kafka, *(([value], 0, ago, run) for value, ago, run in runs))
    assert read(kafka) == [b"a", b"rival", b"c"]


def test_a_series_of_the_release_is_skipped_along_with_its_only_header(kafka):
    write_series(kafka, ([b"new"], 0, 10, 6), ([b"late 1"], 0, 5, 5), ([b"late 2"], 0, 4, None))
    assert read(kafka) == [b"new"]


def test_a_wrong_clock_or_an_earlier_version_is_not_taken_for_a_replaced_job(kafka):
    write_series(
        kafka,
        ([b"first"], 0, 2000, 5),
        ([b"slow", b"clock"], 0, 2100, 6),
        ([b"lower run, much later"], 0, 100, 2),
        ([b"no", b"header"], 0, 50, None),
    )
    assert len(read(kafka)) == 6


def test_a_reader_that_has_caught_up_never_goes_back_to_the_old_partition(kafka):
    write_series(kafka, ([b"1"], 0, 30, None))
    with contextlib.closing(tail(kafka, "out")) as batches:
        assert next(batches) == [b"1"]
        assert [] in batches
        write_series(kafka, ([b"3"], 1, 10, None))
        assert next(filter(None, batches)) == [b"3"]
        write_series(kafka, ([b"2"], 0, 20, None), ([b"4"], 0, 0, None))
        assert next(filter(None, batches)) == [b"4"]
