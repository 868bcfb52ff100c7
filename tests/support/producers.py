"""A producer for tests that write records of their own."""

from confluent_kafka import Producer


def producer_for(kafka, records):
    """Return a producer that keeps `records` in order.

    A new topic may refuse the first batch, which only an idempotent producer repeats before the
    others. That takes half a second to start, and a single, live record would come late.
    """
    return Producer({"bootstrap.servers": kafka.brokers, "enable.idempotence": len(records) > 1})
