"""Real jobs that share a prefix, one after the other or at once."""

import signal
import time

from confluent_kafka.admin import AdminClient, NewPartitions

from pipeline.edge.decisions import DecisionConsumer, KafkaDecisions
from pipeline.kafka.offsets import find_offsets
from pipeline.kafka.replay import Replay
from tests.support.jobs import Job, changes_of, flags_of, read_topic, run


def caches(kafka):
    """What a consumer that starts now ends on."""
    follower = DecisionConsumer(KafkaDecisions(kafka))
    list(follower.read(until_end=True))
    assert all(mirror.in_step for mirror in follower.mirrors.values())
    return {edge: set(mirror.videos) for edge, mirror in follower.mirrors.items()}


def outcome(changes):
    held = {}
    for (edge, _), change in sorted(changes.items()):
        held[edge] = held.get(edge, set()) - set(change["evict"]) | set(change["admit"])
    return held


def test_of_two_jobs_one_goes_on_and_a_paused_one_is_replaced(
    kafka, requests, undisturbed, tmp_path
):
    replay = Replay(kafka)
    replay.send([requests[:5000]])

    def flags(capacity, folder):
        return *flags_of(kafka), "--capacity", capacity, "--state", tmp_path / folder

    with Job(*flags(5, "a")) as one, Job(*flags(9, "b")) as other:
        while one.process.poll() is None and other.process.poll() is None:
            time.sleep(0.05)
        winner, loser = (one, other) if one.process.poll() is None else (other, one)
        assert f"another job (process {winner.process.pid} on " in loser.refusal()
        winner.until_metric("hrs_requests_total", 4000)
        assert winner.until(lambda: changes_of(read_topic(kafka)))  # no seq has two contents

        winner.process.send_signal(signal.SIGSTOP)
        replay.send([requests[5000:]])
        run(*flags(20, "c"), "--until-end")
        winner.process.send_signal(signal.SIGCONT)
        assert "another job" in winner.refusal()
    assert caches(kafka) == outcome(undisturbed)


def test_an_edge_moves_to_an_added_partition_only_at_a_restart(
    kafka, requests, undisturbed, tmp_path
):
    replay, topic = Replay(kafka), kafka.topic("decisions")
    admin = AdminClient({"bootstrap.servers": kafka.brokers})
    flags = [*flags_of(kafka), "--capacity", 20, "--state", tmp_path]

    def partitions_in_use():
        return {p for p, end in find_offsets(kafka, topic, 8).items() if end}

    replay.send([requests[:5000]])
    with Job(*flags, "--kafka", "topic.metadata.refresh.interval.ms=50") as job:
        job.until_metric("hrs_requests_total", 4000)
        admin.create_partitions([NewPartitions(topic, 8)])[topic].result()
        assert partitions_in_use() == {0}
        sent = len(read_topic(kafka))
        replay.send([requests[5000:15_000]])
        job.until_metric("hrs_requests_total", 14_000)
        job.until(lambda: len(read_topic(kafka)) > sent)
    assert partitions_in_use() == {0}
    replay.send([requests[15_000:]])
    with Job(*flags, "--until-end") as job:
        job.summary()
        assert "still runs" not in job.log  # the killed job was on this host
    assert len(partitions_in_use()) > 1
    assert caches(kafka) == outcome(undisturbed)
