"""Decisions written by hand, for tests of their consumers."""

import json

from confluent_kafka.admin import AdminClient, NewTopic

from tests.support.producers import producer_for


def change(seq, admit=(), evict=(), edge="A"):
    return {**_head("change", edge, seq), "admit": list(admit), "evict": list(evict)}


def contents(seq, videos, edge="A", size=10_000):
    """The parts of one `contents`."""
    parts = [videos[at : at + size] for at in range(0, len(videos), size)] or [[]]
    return [
        {**_head("contents", edge, seq), "part": number, "parts": len(parts), "videos": part}
        for number, part in enumerate(parts, 1)
    ]


def publish(kafka, *messages):
    """Send messages to the decisions topic, which gets one partition if it is new."""
    topic, config = kafka.topic("decisions"), {"bootstrap.servers": kafka.brokers}
    admin, producer = AdminClient(config), producer_for(kafka, messages)
    if topic not in admin.list_topics(timeout=30).topics:
        admin.create_topics([NewTopic(topic, 1)])[topic].result()
    for message in messages:
        producer.produce(topic, json.dumps(message), message["edge"])
    assert producer.flush(30) == 0


def _head(kind, edge, seq):
    return {"v": 1, "type": kind, "edge": edge, "seq": seq, "time": 1_700_000_000 + seq}
