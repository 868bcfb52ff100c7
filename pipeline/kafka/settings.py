"""How to reach Kafka, and how to replay a trace into it."""

import re
from typing import Annotated

from msgspec import Meta, Struct


class KafkaSettings(Struct, frozen=True, kw_only=True):
    brokers: Annotated[
        str | None, Meta(description="Kafka's HOST:PORT, or several with commas between.")
    ] = None
    topic_prefix: Annotated[str, Meta(description="Topics are PREFIX.requests and so on.")] = "hrs"
    kafka: Annotated[dict[str, str], Meta(description="A librdkafka setting; repeatable.")] = {}
    token_callback: Annotated[
        str | None,
        Meta(description="FILE.py:FUNCTION or MODULE:FUNCTION that returns OAUTHBEARER tokens."),
    ] = None
    broker_timeout: Annotated[
        float, Meta(gt=0, le=3600, description="Seconds to wait for Kafka to answer at the start.")
    ] = 6

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", self.topic_prefix):
            raise ValueError(
                f"--topic-prefix is {self.topic_prefix!r}, but Kafka takes only up to 200 "
                "letters, digits, '.', '_' and '-'"
            )
        protocol = self.kafka.get("security.protocol", "").upper()
        mechanism = self.kafka.get("sasl.mechanism") or self.kafka.get("sasl.mechanisms")
        if self.token_callback and not protocol.startswith("SASL"):
            raise ValueError("--token-callback needs --kafka security.protocol=SASL_SSL")
        if self.token_callback and mechanism not in (None, "OAUTHBEARER"):
            raise ValueError(f"--token-callback needs sasl.mechanism=OAUTHBEARER, not {mechanism}")

    @property
    def group(self) -> str:
        return self.kafka.get("group.id", self.topic_prefix)

    def topic(self, name: str) -> str:
        """Return the full name of `requests`, `decisions`, `intensities` or `rejected`."""
        return f"{self.topic_prefix}.{name}"


class TopicSettings(Struct, frozen=True, kw_only=True):
    partitions: Annotated[
        int, Meta(ge=1, le=10_000, description="Partitions of a topic that has to be created.")
    ] = 1


class ReplaySettings(Struct, frozen=True, kw_only=True):
    speed: Annotated[
        Annotated[float, Meta(gt=0)] | None,
        Meta(description="Seconds of the trace to send each second; unpaced by default."),
    ] = None
