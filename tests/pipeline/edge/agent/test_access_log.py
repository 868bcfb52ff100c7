import contextlib
import shutil
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from operators.records import EXPIRED, HIT, MISS, UNCACHEABLE, UNSTATED
from pipeline.edge.agent import access_log
from pipeline.edge.agent.access_log import AccessLogFollower, last_requests
from pipeline.tailing.kafka_sink import KafkaSink
from pipeline.tailing.shipping import LogPosition
from pipeline.traces.settings import TraceSettings
from tests.support.edge import eventually
from tests.support.jobs import read_topic

HEAD = "::1 - - [01/Jan/2025:00:00:00 +0000] "
LINE = HEAD + '"GET /vod/x/{}/1.ts HTTP/2.0" 200 5 "-" "a\\x22" TCP_HIT a="\\x22"\r\n'
TRACE = TraceSettings(video_paths=("/vod/*/{video}/index.m3u8",), parts=True, edge="A")


@pytest.mark.parametrize(
    ("tail", "read"),
    [
        ('MISS "bytes 10-19/50" host="h"', (MISS, 10, 50)),
        ('"-" "-" host="h"', (UNSTATED, 0, 0)),
        ('- "-" host="h"', (UNSTATED, 0, 0)),
        ('"1.2.3.4, ::1" "bytes=10-" HIT "bytes 10-49/50" length=40 host="h"', (HIT, 10, 50)),
        ('"HIT" "-" EXPIRED "-" length=- host="h"', (EXPIRED, 0, 0)),
        ('"-" "-" TCP_HIT "bytes 10-19/50" host="h"', (HIT, 10, 50)),
        ('"-" "-" TCP_MEM_HIT "-" host="h"', (HIT, 0, 0)),
        ('"-" "-" TCP_REFRESH_MISS "-" host="h"', (EXPIRED, 0, 0)),
        ('"-" "-" hitmiss "-" host="h"', (UNCACHEABLE, 0, 0)),
    ],
)
def test_released_and_current_log_lines_are_read(tmp_path, tail, read):
    (log := tmp_path / "log").write_text(f'{HEAD}"GET /a HTTP/1.1" 206 5 "-" "b" {tail}\n')
    [request] = last_requests(log, TraceSettings())
    assert (request.cache_status, request.first, request.length) == read
    assert request.headers == {"host": "h"}


def test_traffic_servers_own_format_is_read_without_its_purges(tmp_path):
    line = "1735689600.123 4 192.0.2.1 {} 900 {} http://cdn.test:81/a.ts?x=1 - NONE/- video/mp2t\n"
    (log := tmp_path / "log").write_text(
        line.format("TCP_HIT/200", "GET") + line.format("TCP_MISS/200", "PURGE")
    )
    [request] = last_requests(log, TraceSettings())
    assert request[:3] == ("/a.ts?x=1", 200, 900) and request.cache_status == HIT
    assert request.headers == {"host": "cdn.test:81"}


class ListSink:
    def __init__(self):
        self.videos = []

    def open(self):
        return contextlib.nullcontext(LogPosition())

    def send(self, batches):
        for batch in batches:
            self.videos += batch.video.tolist()

    def commit(self, position, at_end):
        pass


@contextlib.contextmanager
def following(path, sink=None, position=None):
    """Yield the follower, and the videos of the old and the new requests that `read` adds to."""
    follower, stop = AccessLogFollower(path, TRACE, sink, position), threading.Event()
    videos = [], []

    def read():
        for own, requests in zip(videos, follower.read(), strict=True):
            own += [request.target.split("/")[3] for request in requests]
        return videos

    with ThreadPoolExecutor() as pool:
        work = pool.submit(follower.run, stop)
        try:
            eventually(lambda: follower.error != "starting" or work.done())
            yield follower, read
        finally:
            stop.set()
            work.result()
            read()


def add(path, text):
    with path.open("a", newline="") as file:
        file.write(text)


def test_the_log_is_read_in_whole_lines_from_where_it_was_left(tmp_path):
    (path := tmp_path / "log").write_bytes(b"\xff junk\n" + LINE.format("a").encode())
    with following(path) as (first, read):
        add(path, LINE.format("b") + LINE.format("c")[:50])
        eventually(lambda: read() == (["a"], ["b"]))
    add(path, LINE.format("c")[50:])
    with following(path, position=first.position) as (_, read):
        eventually(lambda: read() == ([], ["c"]))
    assert last_requests(path, TRACE)[-1].headers == {"a": '"'}


def test_the_job_gets_its_requests_while_the_agent_is_stalled(tmp_path, monkeypatch):
    monkeypatch.setattr(access_log, "MOST_QUEUED_LINES", 0)
    monkeypatch.setattr(access_log, "STALLED_SECONDS", 0)
    (path := tmp_path / "log").touch()
    with following(path, sink := ListSink()):
        for video in "abc":
            add(path, LINE.format(video))
            eventually(lambda video=video: video in sink.videos)


def test_a_log_that_cannot_be_read_is_named_and_stops_no_agent(tmp_path):
    with following(tmp_path) as (follower, _):
        assert follower.error.startswith("--access-log: cannot follow")


@pytest.mark.parametrize("sends", [False, True])
def test_a_released_agents_positions_are_taken_up(tmp_path, kafka, sends):
    copy = shutil.copytree(Path(__file__).parents[3] / "fixtures/agent-2", tmp_path / "copy")
    with contextlib.closing(sqlite3.connect(copy / "folder/index.sqlite")) as index:
        [position] = index.execute("SELECT value FROM notes WHERE name = 'log'").fetchone()
    add(copy / "access.log", LINE.format("new"))
    sink = KafkaSink(kafka, True, copy / "folder/sent-log.json") if sends else None
    with following(copy / "access.log", sink, position) as (_, read):
        eventually(lambda: read() == ([], ["new"]))
    if sends:
        assert len(read_topic(kafka, "requests")) == 1
