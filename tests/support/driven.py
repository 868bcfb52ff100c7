"""A cache under `hrs edge --store proxy-cache` or `purge`, with the agent in a thread."""

import contextlib
import json
import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from confluent_kafka import Producer
from prometheus_client.parser import text_string_to_metric_families

from pipeline.common.settings import flag_of
from pipeline.edge.agent import agent
from pipeline.edge.backends import site_of
from pipeline.edge.backends.nginx import config
from pipeline.edge.decisions import KafkaDecisions
from pipeline.edge.purging.topics import KafkaInbox
from pipeline.edge.settings import EdgeSettings
from pipeline.traces.settings import TraceSettings
from tests.support.decisions import change, publish
from tests.support.edge import eventually
from tests.support.kafka_server import free_port
from tests.support.nginx import request, running_nginx

VIDEO_PATHS = ("/files/{video}.mp4", "/vod/*/{video}/index.m3u8", "/dash/{video}/index.mpd")
OF_TRACE = set(TraceSettings.__struct_fields__) - set(EdgeSettings.__struct_fields__)


def keys_in(folder):
    """The key of every cache file, read with none of the agent's code."""
    keys = []
    for parent, _, names in os.walk(folder):
        for name in filter(re.compile("[0-9a-f]{32}").fullmatch, names):
            with contextlib.suppress(FileNotFoundError):
                head = Path(parent, name).read_bytes()
                keys.append(re.search(b"\nKEY: (.*)", head)[1].decode(errors="replace"))
    return sorted(keys)


class Driven:
    def __init__(self, folder, kafka, **settings):
        self.folder, self.kafka, self.seq, self._connected = folder, kafka, 0, None
        self.port, self.metrics_port = free_port(), free_port()
        self.settings = {
            "store": "proxy-cache",
            "edge": "A",
            "video_paths": VIDEO_PATHS,
            "cache_dir": str(folder / "cache"),
            "access_log": str(folder / "access.log"),
            "listen": f"127.0.0.1:{self.port}",
            "removal_port": free_port(),
            "metrics_address": str(self.metrics_port),
            "min_free": "1MB",
            "hold_seconds": 0.3,
            "downloads": 0,
            **settings,
        }

    def site(self, **changed):
        settings = self.settings | changed
        trace = {name: settings.pop(name) for name in settings.keys() & OF_TRACE}
        return site_of(
            EdgeSettings(**settings), TraceSettings(video_paths=settings["video_paths"], **trace)
        )

    def flags(self):
        for name, value in self.settings.items():
            text = ",".join(value) if isinstance(value, tuple) else value
            yield flag_of(name) if value is True else f"{flag_of(name)}={text}"

    def nginx(self, own=None, beside=""):
        """Run the printed server, or the operator's `own` with the printed additions."""
        site = self.site()
        printed = config.additions(site) + own if own else config.whole_server(site)
        return running_nginx(self.folder, printed + beside, self.port)

    @contextlib.contextmanager
    def agent(self, purges=False, sink=None, **changed):
        stop, source = threading.Event(), KafkaDecisions(self.kafka)
        self._producer()
        with ThreadPoolExecutor() as pool:
            site = self.site(**changed)
            inbox = KafkaInbox(self.kafka, site.settings.edge, site.agent_dir) if purges else None
            work = pool.submit(agent.run, site, source, sink, stop, purges=inbox)
            try:
                eventually(lambda: work.done() or self.health() not in (None, "starting"))
                if not work.done():
                    yield
            finally:
                stop.set()
                work.result()

    def decide(self, admit=(), evict=(), **changed):
        self.seq += 1
        producer = self._producer()
        message = change(self.seq, admit, evict) | {"time": time.time()} | changed
        message["edge"] = changed.get("edge", self.settings["edge"])
        producer.produce(self.kafka.topic("decisions"), json.dumps(message), message["edge"])
        assert producer.flush(30) == 0

    def _producer(self):
        """Connect once, as the agent takes a slow send for the job's delay and holds for longer."""
        if self._connected is None:
            publish(self.kafka)  # makes the topic
            self._connected = Producer({"bootstrap.servers": self.kafka.brokers, "linger.ms": 0})
            self._connected.list_topics(self.kafka.topic("decisions"), 30)
        return self._connected

    def obey(self, admit=(), evict=(), **changed):
        """Decide, and wait until the agent has the decision."""
        self.decide(admit, evict, time=(now := time.time()), **changed)
        eventually(lambda: self.metric("decision_age_seconds") <= time.time() - now)

    def get(self, target, method="GET", **headers):
        with request(self.port, target, method, **headers) as response:
            return response.status, response.read()

    def keys(self):
        return keys_in(self.folder / "cache")

    def holds(self, *paths):
        """Wait until the cache has just these files, in any number of slices and variants."""
        eventually(lambda: {key.split()[0] for key in self.keys() if key} == set(paths))

    def health(self):
        with contextlib.suppress(OSError), request(self.metrics_port, "/health") as response:
            return response.read().decode().strip()

    def metric(self, name):
        with request(self.metrics_port, "/metrics") as response:
            families = text_string_to_metric_families(response.read().decode())
        [value] = (s.value for f in families for s in f.samples if s.name == f"hrs_edge_{name}")
        return value

    def reaches(self, name, value):
        eventually(lambda: self.metric(name) == value)

    def works_for(self, seconds):
        """Wait, and then until the agent has gone through a whole round that began later."""
        time.sleep(seconds)
        steps = self.metric("steps_total")
        eventually(lambda: self.metric("steps_total") >= steps + 2)

    def errors(self):
        return re.findall(r".*\[(?:crit|alert|emerg)\].*", (self.folder / "error.log").read_text())
