import json
import random
import signal
import time

import numpy as np
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
)

from operators.records import Requests
from pipeline.job.source.reorder_buffer import SHARE_AHEAD
from pipeline.kafka.client import open_consumer
from pipeline.kafka.consumer import BATCH_RECORDS
from pipeline.kafka.replay import Replay, paced
from pipeline.messages.requests import encode
from tests.support.jobs import (
    Job,
    changes_of,
    delete_topic,
    flags_of,
    read_topic,
    refusal,
    run,
    send,
)
from tests.support.kafka_server import free_port


@pytest.fixture
def flags(kafka, tmp_path):
    return *flags_of(kafka), "--capacity", 20, "--state", tmp_path / "state"


@pytest.fixture
def admin(kafka):
    return AdminClient({"bootstrap.servers": kafka.brokers})


@pytest.mark.parametrize(("partitions", "processes"), [(8, 1), (8, 2), (2, 3)])
def test_kafka_gives_the_decisions_of_the_file(
    partitions, processes, kafka, flags, requests, undisturbed
):
    Replay(kafka, partitions).send([requests])
    summary = run(*flags, "--until-end", "--processes", processes)
    assert (summary["requests"], summary["late"], summary["rejected"]) == (20_000, 0, 0)
    assert changes_of(read_topic(kafka)) == undisturbed
    assert read_topic(kafka, "intensities")


def test_bad_records_are_rejected_and_disorder_changes_nothing(kafka, flags, requests, undisturbed):
    arrival = requests.time + np.random.default_rng(1).uniform(0, 45, len(requests))
    records = encode(requests[np.argsort(arrival)])
    bad = {
        0: b'{"time": 4070908800, "video": "v1", "edge": "A"}',
        500: b"\xff not JSON",
        501: None,
        900: b'{"time": 1704067219292, "video": "v1", "edge": "A"}',
        15_000: b'{"time": 1704400000, "video": "v1", "edge": "one too many"}',
    }
    for offset, record in bad.items():
        records.insert(offset, record)
    send(kafka, records)
    summary = run(*flags, "--until-end", "--lateness", 45, "--max-edges", 3)
    assert (summary["read"], summary["requests"], summary["rejected"]) == (20_005, 20_000, 5)
    assert changes_of(read_topic(kafka)) == undisturbed
    rejected = {message["offset"]: message for message in read_topic(kafka, "rejected")}
    assert rejected.keys() == bad.keys()
    assert rejected[500]["record"] == "\\xff not JSON"
    assert "not JSON" in rejected[500]["reason"]
    assert "3 edges" in rejected[15_000]["reason"]


def test_signals_a_dead_worker_and_other_counts_change_nothing(kafka, flags, requests, undisturbed):
    replay = Replay(kafka, 4)
    replay.send([requests[:5000]])
    with Job(*flags) as job:
        job.until_metric("hrs_records_read_total", 5000)
        assert "another job" in refusal(*flags)
        assert job.stop(signal.SIGINT)["read"] == 5000
    with Job(*flags, "--processes", 3, "--checkpoint-interval", 0.2) as job:
        replay.send([requests[5000:10_000]])
        job.until_metric("hrs_records_read_total", 10_000)
        job.members()[1].kill()
        job.until(lambda: "restarting" in job.log)
        replay.send([requests[10_000:16_000]])
        job.until_metric("hrs_records_read_total", 16_000)
        assert job.stop()["read"] == 16_000
    replay.send([requests[16_000:]])
    assert run(*flags, "--processes", 2, "--until-end")["requests"] == 20_000
    assert changes_of(read_topic(kafka)) == undisturbed


def test_hosts_that_are_started_one_by_one_form_a_cluster(kafka, requests, undisturbed, tmp_path):
    Replay(kafka, 2).send([requests])
    addresses = f"127.0.0.1:{free_port()},127.0.0.1:{free_port()}"
    flags = [*flags_of(kafka), "--capacity", 20, "--until-end", "--addresses", addresses]
    with Job(*flags, "--process-id", 1, cwd=tmp_path) as second:
        assert run(*flags, "--process-id", 0, cwd=tmp_path)["requests"] == 20_000
        assert second.process.wait(30) == 0
    assert changes_of(read_topic(kafka)) == undisturbed
    assert (tmp_path / ".hrs-state" / kafka.topic_prefix / "checkpoints").is_dir()


def test_a_replay_beside_the_job_makes_nothing_late(kafka, flags, requests, undisturbed):
    replay = Replay(kafka, 16)
    with Job(*flags) as job:
        job.until_healthy()
        replay.send([requests[:12_000]])
        replay.send(paced([requests[12_000:]], speed=80_000))
        job.until_metric("hrs_watermark_seconds", requests.time[-1] - 3)
        assert job.metric("hrs_watermark_seconds") < requests.time[-1]
        assert job.metric("hrs_lag_records") == 0
        assert job.stop()["late"] == 0
    run(*flags, "--until-end")
    assert changes_of(read_topic(kafka)) == undisturbed


def test_expired_offsets_and_a_recreated_topic_are_reported(kafka, flags, requests, admin):
    topic, records = kafka.topic("requests"), encode(requests[:400])
    send(kafka, records[:100])
    run(*flags, "--until-end")
    send(kafka, records[100:300])
    for answer in admin.delete_records([TopicPartition(topic, 0, 250)]).values():
        answer.result()
    with Job(*flags, "--checkpoint-interval", 0.1) as job:
        job.until_metric("hrs_records_read_total", 150)
        assert job.metric("hrs_records_expired_total") == 150
        assert f"150 records of partition 0 of {topic} expired" in job.log
        consumer = open_consumer(kafka, {})
        job.until(lambda: consumer.committed([TopicPartition(topic, 0)], 30)[0].offset == 300)
        consumer.close()
        delete_topic(kafka, "requests")
        send(kafka, records[300:])
        assert "was recreated" in job.refusal() or "is gone" in job.log
    assert "was recreated" in refusal(*flags, "--until-end")
    assert run(*flags, "--until-end", "--accept-new-topic")["requests"] == 250


def test_an_added_partition_is_read_and_a_late_request_is_counted(kafka, flags, requests, admin):
    topic, records = kafka.topic("requests"), encode(requests[:200])
    send(kafka, records[1:100])
    with Job(*flags) as job:
        job.until_metric("hrs_requests_total", 50)
        admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
        job.until(lambda: "now has 2 partitions" in job.log)
        send(kafka, [records[0], *records[100:]], partition=1)
        job.until_metric("hrs_watermark_seconds", requests.time[199] - 3)
        assert job.metric("hrs_records_late_total") == 1
        job.stop()
    assert run(*flags, "--until-end")["requests"] == 200


def test_a_changed_capacity_and_a_pin_take_effect_on_restart(kafka, flags, requests):
    replay = Replay(kafka)
    replay.send([requests[:2000]])
    run(*flags, "--until-end")
    send(kafka, [{"time": time.time(), "video": "new", "kind": "pin", "until": time.time() + 60}])
    replay.send([requests[2000:2500]])
    summary = run(*flags, "--until-end", "--capacity", 5, "--max-edges", 3)
    assert (summary["read"], summary["requests"], summary["rejected"]) == (2500, 2500, 0)
    held = {edge: set() for edge in "ABC"}
    for change in changes_of(read_topic(kafka)).values():
        held[change["edge"]] = held[change["edge"]] - set(change["evict"]) | set(change["admit"])
    assert [len(videos) for videos in held.values()] == [5, 5, 5]
    assert all("new" in videos for videos in held.values())


def test_a_decision_that_kafka_refuses_stops_the_job_and_is_sent_later(
    kafka, flags, requests, undisturbed, admin
):
    topic = kafka.topic("decisions")
    narrow = NewTopic(topic, 1, config={"max.message.bytes": "100"})
    admin.create_topics([narrow])[topic].result()
    Replay(kafka).send([requests])
    assert f"did not take a message for {topic}" in refusal(*flags, "--until-end")
    limit = ConfigEntry("max.message.bytes", None, incremental_operation=AlterConfigOpType.DELETE)
    resource = ConfigResource("topic", topic, incremental_configs=[limit])
    admin.incremental_alter_configs([resource])[resource].result()
    run(*flags, "--until-end")
    assert changes_of(read_topic(kafka)) == undisturbed


def test_a_backlog_stays_in_kafka_while_a_partition_is_awaited(kafka, flags):
    most = 2 * SHARE_AHEAD
    Replay(kafka, 2).send([Requests.of(1.7e9 + np.arange(most + 3 * BATCH_RECORDS), "one key")])
    with Job(*flags, "--idle-timeout", 3600) as job:
        job.until_metric("hrs_records_held", most)
        summary = job.stop()
    assert summary["read"] <= most + BATCH_RECORDS
    assert summary["waiting"] == summary["read"]


@pytest.mark.parametrize("model", ["pooled", "paper"])
def test_no_record_crashes_the_job(model, kafka, flags):
    chance = random.Random(1)
    ids = ["a", "\0", "a\0", "\n", "é" * 256, "🎬" * 1024, "../x", "", 7, -1, 10**30, 1.5, None, []]
    odd = {
        "time": [0, -1, 1e-300, 9.99e9, 1e300, "1", None],
        "size": [0, 1, 10**9, 2**53 - 1, 2**64, -1, "1"],
        "kind": ["negative", "request", "other"],
    }
    records = []
    for number in range(5000):
        fields = {
            "time": 1.7e9 + 99 * number,
            "video": chance.choice(ids),
            "edge": chance.choice(ids),
        }
        name = chance.choice(["size"] * 9 + ["kind"] * 9 + ["time"])
        text = json.dumps(fields | {name: chance.choice(odd[name])}).encode()
        records.append(text if chance.random() < 0.9 else text[: chance.randrange(len(text))])
    send(kafka, records)
    summary = run(*flags, "--until-end", "--model", model, "--capacity", "3GB")
    assert summary["requests"] + summary["negatives"] + summary["rejected"] == 5000
    assert summary["rejected"] == len(read_topic(kafka, "rejected"))
    assert summary["requests"] > 500


def test_a_broker_that_is_down_is_named(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    flags = ["--brokers", address, "--capacity", 1, "--broker-timeout", 1, "--processes", 2]
    assert f"cannot reach Kafka at {address}" in refusal(*flags, cwd=tmp_path)
