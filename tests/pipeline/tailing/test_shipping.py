import gzip
import os
import shutil
import threading

import pytest

from pipeline.errors import HrsError
from pipeline.tailing.kafka_sink import KafkaSink
from pipeline.tailing.shipping import send_log
from pipeline.traces.settings import TraceSettings
from tests.support.logs import Hit, combined


class Sender(KafkaSink):
    """Takes what is there, and stops at the first idle poll."""

    def __init__(self, refuses, file):
        super().__init__(None, False, file)
        self.stop, self.requests, self._refuses = threading.Event(), [], refuses

    def send(self, batches):
        idle = 0
        for batch in batches:
            self.requests += zip(batch.video, batch.client, strict=True)
            idle = 0 if len(batch) else idle + 1
            if idle > 5:
                self.stop.set()
        if self._refuses:
            raise HrsError("Kafka is away")


@pytest.fixture
def log(tmp_path):
    return tmp_path / "access.log"


@pytest.fixture
def run(log, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.tailing.shipping.POLL_SECONDS", 0)
    monkeypatch.setattr("pipeline.tailing.kafka_sink.Replay", lambda *_: None)

    def run(refuses=False, from_end=False, parts=False):
        sender = Sender(refuses, tmp_path / "kept" / "position")
        settings = TraceSettings(video_pattern=r"/(\w+)/", parts=parts)
        send_log(log, settings, sender, sender.stop, from_end)
        return sender.requests if parts else "".join(video for video, _ in sender.requests)

    return run


def write(path, videos, end="\n"):
    """Add lines, a minute after the folder's last change."""
    latest = max((file.stat().st_mtime for file in path.parent.glob("access*")), default=1e9)
    with path.open("a") as file:
        file.write("\n".join(combined(Hit(0, f"/{video}/1.ts")) for video in videos) + end)
    os.utime(path, (latest + 60, latest + 60))


def test_a_restart_loses_and_repeats_nothing(log, run):
    write(log, "ab")
    write(log, "c", end="")
    assert run() == "ab"
    assert run() == ""
    log.write_text(log.read_text() + "\n")
    write(log, "ad")  # the viewing of a goes on
    assert run() == "cd"


def test_what_kafka_did_not_confirm_is_sent_again(log, run):
    write(log, "a")
    assert run() == "a"
    write(log, "b")
    with pytest.raises(HrsError):
        run(refuses=True)
    assert run() == "b"


def test_from_the_end_applies_only_to_the_first_start(log, run):
    write(log, "a")
    assert run(from_end=True) == ""
    write(log, "b")
    assert run(from_end=True) == "b"


def rename(log, name):
    log.rename(log.with_name(name))


def copy_and_truncate(log, name):
    shutil.copy2(log, log.with_name(name))
    os.truncate(log, 0)


def compress(log, name):
    packed = log.with_name(f"{name}.gz")
    packed.write_bytes(gzip.compress(log.read_bytes()))
    shutil.copystat(log, packed)
    log.unlink()


@pytest.mark.parametrize("rotate", [rename, copy_and_truncate, compress])
def test_rotations_while_it_was_down(log, run, rotate):
    write(log.with_name("access.log.3"), "x")
    write(log, "a")
    assert run() == "a"
    write(log, "b")
    rotate(log, "access.log.2")
    write(log, "c")
    rotate(log, "access.log.1")
    write(log.with_name("access_api.log"), "y")
    write(log, "d")
    assert run() == "bcd"
    write(log, "e")
    assert run() == "e"


def test_a_file_that_is_gone_is_reported(log, run, caplog):
    write(log, "a")
    run()
    log.unlink()
    write(log, "bc")
    assert run() == "bc"
    assert "are lost" in caplog.text


def test_a_client_keeps_its_key_and_no_address_is_stored(log, run, tmp_path):
    write(log, "a")
    first = run(parts=True)
    write(log, "a")
    assert run(parts=True) == first != []
    position = tmp_path / "kept" / "position"
    assert "192.0.2" not in position.read_text()
    assert position.stat().st_mode & 0o077 == 0
    position.write_text("{")
    with pytest.raises(HrsError, match="is not a log's position"):
        run()
