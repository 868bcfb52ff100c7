"""Keep asking Kafka where a topic ends, so that silence is told apart from an outage."""

import logging
import threading
import time
from collections import deque
from dataclasses import dataclass

from confluent_kafka import OFFSET_END, KafkaException, TopicPartition

from pipeline.errors import HrsError
from pipeline.kafka.client import describe, open_consumer
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.settings import KafkaSettings

SURVEY_SECONDS = 0.2
METADATA_SECONDS = 1
ANSWER_SECONDS = 3
# After an outage, producers need this long to reconnect and deliver what they held.
GRACE_SECONDS = 10

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Survey:
    """Each partition's end, at the wall time `at` or just after."""

    at: float
    ends: list[int]


class TopicWatch:
    """Surveys a topic from a thread."""

    def __init__(self, settings: KafkaSettings, topic: str, span: float) -> None:
        self._settings, self._topic, self._span = settings, topic, span
        self._cluster = Cluster(settings)
        self.partitions = self._cluster.partitions(topic)
        self.topic_id = self._cluster.topic_id(topic)
        self.ends: list[int] = []
        self.trouble: str | None = None
        # The latest survey and one at least `span` older, with no outage between or just before.
        self.steady: tuple[Survey, Survey] | None = None
        self._consumer = open_consumer(settings, {})
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="topic watch", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def refresh(self) -> None:
        """Look again at the topic's partitions and identity."""
        partitions = self._cluster.partitions(self._topic)
        if not partitions:
            raise HrsError(f"the topic {self._topic} is gone")
        self.topic_id = self._cluster.topic_id(self._topic) or self.topic_id
        self.partitions = partitions

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2 * ANSWER_SECONDS)

    def _watch(self) -> None:
        surveys: deque[Survey] = deque()
        refreshed = troubled = -float(GRACE_SECONDS)
        while not self._closing.is_set():
            try:
                if time.monotonic() - refreshed > METADATA_SECONDS:
                    self.refresh()
                    self._consumer.poll(0)
                    refreshed = time.monotonic()
                surveys.append(self._survey())
            except (KafkaException, HrsError) as error:
                if self.ends or self.trouble:  # a topic just made has no leader for a moment
                    troubled = time.monotonic()
                    self._report(error)
                self.steady = None
                surveys.clear()
            else:
                if self.trouble:
                    log.info("Kafka answers again")
                latest = surveys[-1]
                self.ends, self.trouble = latest.ends, None
                while len(surveys) > 1 and latest.at - surveys[1].at >= self._span:
                    surveys.popleft()
                if time.monotonic() - troubled > GRACE_SECONDS:
                    spanned = latest.at - surveys[0].at >= self._span
                    self.steady = (surveys[0], latest) if spanned else None
            self._closing.wait(SURVEY_SECONDS)
        self._consumer.close()

    def _survey(self) -> Survey:
        if self.partitions != len(self.ends):
            self._consumer.list_topics(self._topic, ANSWER_SECONDS)  # it knows only the old ones
        asked = time.time()
        places = [TopicPartition(self._topic, p, OFFSET_END) for p in range(self.partitions)]
        answers = self._consumer.offsets_for_times(places, ANSWER_SECONDS)
        for answer in answers:
            if answer.error or answer.offset < 0:
                raise HrsError(f"partition {answer.partition} of {self._topic} has no leader")
        return Survey(asked, [answer.offset for answer in answers])

    def _report(self, error: KafkaException | HrsError) -> None:
        cause = describe(error, self._settings) if isinstance(error, KafkaException) else error
        self.trouble = f"waiting for Kafka: {cause}"
        log.warning("waiting for Kafka: %s", cause)
