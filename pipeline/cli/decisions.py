"""Which job a command talks to: the one on --brokers, or else `hrs serve` on this server."""

from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.errors import HrsError
from pipeline.job.settings import SERVE_STATE, StateSettings
from pipeline.kafka.settings import KafkaSettings

if TYPE_CHECKING:
    from pipeline.edge.decisions import DecisionSource
    from pipeline.serve.topics import LocalTopic


def is_served(local: StateSettings) -> bool:
    return bool(local.state) or Path(SERVE_STATE).exists()


def local_topic(local: StateSettings, topic: str) -> "LocalTopic":
    from pipeline.serve.topics import LocalTopic

    if not is_served(local):
        raise HrsError("--brokers is required, or for `hrs serve` its --config or --state")
    return LocalTopic(Path(local.state or SERVE_STATE), topic)


def decision_source(kafka: KafkaSettings, local: StateSettings) -> "DecisionSource":
    from pipeline.edge.decisions import KafkaDecisions

    return KafkaDecisions(kafka) if kafka.brokers else local_topic(local, "decisions")
