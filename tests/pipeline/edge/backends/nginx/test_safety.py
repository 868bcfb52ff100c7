"""On real nginx, the agent does no harm that plain nginx would not."""

import contextlib
import http.client
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from pipeline.edge.backends.nginx import tombstones
from pipeline.edge.backends.nginx.control import ControlClient
from tests.support.decisions import publish
from tests.support.driven import Driven, keys_in
from tests.support.edge import eventually
from tests.support.kafka_server import free_port
from tests.support.nginx import running_nginx

RELEASED = Path(__file__).parents[4] / "fixtures/agent-1"
ORIGIN = """
server {{ listen 127.0.0.1:{port}; root {folder}; location / {{ try_files /body =404; }} }}
"""
OWN = """
proxy_cache_path {folder}/cache levels=1 keys_zone=theirs:{zone} inactive=1d use_temp_path=off;
server {{
    listen 127.0.0.1:{port};
    access_log {folder}/access.log hrs_requests if=$hrs_is_viewer;
    location / {{
        proxy_cache theirs; proxy_cache_key $uri; proxy_cache_valid 1h; proxy_pass {origin};
    }}
}}
"""
EVENT_TIME = 1_600_000_000
SIZE = 100 * 4096  # of a cache file, with its head


class Edge(Driven):
    """Its origin, in the same nginx, answers every path with one body."""

    def __init__(self, folder, kafka, body=b"x"):
        port = free_port()
        super().__init__(folder, kafka, origin=f"http://127.0.0.1:{port}", hold_seconds=0.05)
        (folder / "body").write_bytes(body)
        self.origin = ORIGIN.format(port=port, folder=folder)

    def obey(self, admit=(), evict=(), **changed):
        """Date the decision years back, so that it counts from its arrival and delays nothing."""
        before = time.time()
        self.decide(admit, evict, time=EVENT_TIME, **changed)
        eventually(  # unless the agent was still reading the topic's history, so send more
            lambda: (
                self.metric("decision_age_seconds") <= time.time() - before
                or self.decide(time=EVENT_TIME)
            )
        )

    def own_server(self, zone):
        self.settings |= {"cache_zone": "theirs", "slice_size": "whole"}
        origin = self.settings["origin"]
        return self.origin + OWN.format(
            folder=self.folder, port=self.port, zone=zone, origin=origin
        )

    def watch(self, *videos):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port)) as client:
            for video in videos:
                client.request("GET", f"/files/{video}.mp4")
                assert (response := client.getresponse()).read() and response.status == 200

    def churn(self, misses, step=25):
        """Ask for videos that are never admitted, and wait for each lot to be removed."""
        for first in range(0, misses, step):
            removed = self.metric("removals_total")
            self.watch(*(f"once-{n}" for n in range(first, first + step)))
            self.reaches("removals_total", removed + step)

    def videos(self, folder="cache"):
        return set(re.findall(r"/files/([\w-]+)\.mp4", " ".join(keys_in(self.folder / folder))))

    def links(self):
        return [path for path in (self.folder / "cache").rglob("*") if path.is_symlink()]

    def reload(self, old, new):
        main = self.folder / "nginx.conf"
        main.write_text(main.read_text().replace(old, new))
        os.kill(int((self.folder / "nginx.pid").read_text()), signal.SIGHUP)


@contextlib.contextmanager
def tmpfs(folder, options):
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", options, "tmpfs", folder]
    if os.geteuid() or subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("this user cannot mount a tmpfs")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def test_with_max_size_only_what_makes_room_is_removed_and_trimmed_parts_go(folder, kafka):
    edge = Edge(folder, kafka, bytes(SIZE - 2000))
    edge.settings["max_size"] = f"{5 * SIZE + SIZE // 2}B"
    first, last = (f"/vod/x/a/hd/seg-{n}.ts" for n in (1, 7))
    b, c, d, e, f, g = (f"/files/{video}.mp4" for video in "bcdefg")

    def get(*paths):
        for path in paths:
            assert edge.get(path)[0] == 200
        edge.works_for(0.2)  # past the grace period

    with edge.nginx(beside=edge.origin), edge.agent():
        edge.obey(admit=["a"])
        get(first, last, b, c)
        edge.obey(stretches={"a": {"hd/seg-*.ts@0": [0, 4]}})
        get(d)
        assert edge.metric("removals_total") == 0 and edge.metric("held_items") == 5
        get(b)  # so it has been idle for the shortest time
        get(e)
        edge.holds(first, last, b, d, e)
        get(f)
        edge.holds(first, b, d, e, f)
        shutil.rmtree(folder / "cache")  # a wipe
        eventually(lambda: "no folder" in edge.health())
        (folder / "cache").mkdir()
        (folder / "cache").chmod(0o777)
        edge.reaches("removing", 1)
        get(b, c, g)
        assert edge.metric("removals_total") == 2 and len(edge.keys()) == 3


def test_removed_keys_take_no_inodes_and_push_no_wanted_file_out_of_a_small_zone(folder, kafka):
    edge, wanted = Edge(folder, kafka), {f"hit-{n}" for n in range(40)}
    with edge.nginx(edge.own_server("32k")), edge.agent():  # for about 160 keys
        edge.obey(admit=wanted)
        edge.watch(*wanted)
        edge.churn(400)
        assert edge.videos() == wanted and edge.health() == "ok"
        assert 20 < len(edge.links()) < 200
        assert len({link.lstat().st_ino for link in edge.links()}) == 1
    assert not [line for line in edge.errors() if "could not allocate node" not in line]


def test_the_released_lines_work_and_a_zone_that_drops_wanted_files_is_named(folder, kafka, caplog):
    edge, wanted = Edge(folder, kafka), {f"hit-{n}" for n in range(40)}
    lines = (RELEASED / "additions.conf").read_text().replace("/srv/edge", str(folder))
    lines = lines.replace(":8079", f":{edge.settings['removal_port']}")
    with running_nginx(folder, lines + edge.own_server("32k"), edge.port), edge.agent():
        edge.obey(admit=wanted)
        edge.watch(*wanted)
        edge.churn(50)
        assert edge.videos() == wanted and edge.health() == "ok" and not edge.errors()
        assert "print it again" in caplog.text
        edge.watch(*(f"other-{n}" for n in range(200)))
        eventually(lambda: "double keys_zone" in edge.health())
        edge.reaches("lost_items_total", 40)


def test_a_disk_that_counts_links_as_inodes_keeps_enough_for_viewers(folder, kafka, caplog):
    edge = Edge(folder, kafka)
    with tmpfs(folder / "cache", "nr_inodes=200"), edge.nginx(edge.own_server("1m")), edge.agent():
        edge.obey()
        edge.churn(300, step=15)
        assert edge.health() == "ok" and "short of inodes" in caplog.text
    assert not edge.errors()


def test_a_full_disk_under_the_index_pauses_the_agent(folder, kafka):
    edge, filler = Edge(folder, kafka), folder / "cache-agent/filler"
    with tmpfs(folder / "cache-agent", "size=1m"), edge.nginx(beside=edge.origin), edge.agent():
        edge.obey(admit=["a"])
        with contextlib.suppress(OSError):
            filler.write_bytes(bytes(1 << 20))
        edge.watch("a")
        eventually(lambda: edge.metric("disk_errors_total") > 0)
        assert "index.sqlite" in edge.health()
        edge.watch("b", "c")
        edge.decide(admit=["b"], evict=["a"])
        filler.unlink()
        eventually(lambda: edge.videos() == {"b"} and edge.health() == "ok")


def test_one_agent_drives_two_disks_each_to_its_own_size(folder, kafka):
    edge = Edge(folder, kafka, bytes(SIZE - 2000))
    edge.settings |= {
        "cache_dir": f"{folder}/cache,{folder}/second",
        "cache_zone": "one,two:2m",
        "max_size": f"{int(3.5 * SIZE)}B,{int(5.5 * SIZE)}B",
    }
    with edge.nginx(beside=edge.origin), edge.agent():
        edge.obey(admit=["a", "b"])
        edge.watch("a", "b", *(f"once-{n}" for n in range(24)))
        edge.reaches("removals_total", 26 - 3 - 5)
        assert [len(edge.videos(disk)) for disk in ("cache", "second")] == [3, 5]
        assert {"a", "b"} < edge.videos() | edge.videos("second") and edge.health() == "ok"
    assert not edge.errors()


def test_links_go_when_a_reload_resizes_the_zone_and_hide_from_the_loader(
    folder, kafka, monkeypatch
):
    edge = Edge(folder, kafka)
    with edge.nginx(edge.own_server("1m")), edge.agent():
        edge.obey()
        edge.churn(10, step=10)
        edge.reload("inactive=1d", "inactive=2d")
        edge.works_for(0.4)
        edge.churn(1, step=1)
        assert len(edge.links()) == 10 + 1, "and the probe's: an ordinary reload keeps the keys"
        edge.reload("theirs:1m", "theirs:2m")
        eventually(lambda: not edge.links())
        edge.churn(5, step=5)
        eventually(lambda: len(edge.links()) == 5)
        monkeypatch.setattr(tombstones, "LOADER_FROM_SECONDS", 0)  # the loader's time has come
        eventually(lambda: not edge.links())
        edge.churn(7, step=7)
        assert not edge.links()
        monkeypatch.setattr(tombstones, "LOADER_UNTIL_SECONDS", 0)
        eventually(lambda: len(edge.links()) == 7)


def test_removals_are_sent_again_after_a_502_or_a_closed_connection(tmp_path, monkeypatch):
    control, sent = ControlClient(1, tmp_path), []
    answers = iter([b"HTTP/1.1 502 ", b"HTTP/1.1 200 ", b"HTTP/1.1 200 "])
    monkeypatch.setattr(control, "_send", lambda requests: sent.append(requests) or next(answers))
    control.stub(0, [b"<a>", b"<b>"])
    assert [re.findall(b"<(.)>", one) for one in sent] == [[b"a", b"b"], [b"a", b"b"], [b"b"]]


def test_a_suspension_stops_removals_until_it_is_lifted(folder, kafka, caplog):
    edge = Edge(folder, kafka)

    def suspend(seconds):
        message = {"v": 1, "type": "suspend", "edge": "A", "time": EVENT_TIME}
        publish(kafka, message | {"until": EVENT_TIME + seconds, "reason": "below LRU"})

    with edge.nginx(beside=edge.origin), edge.agent():
        edge.obey(admit=["a"])
        suspend(3600)
        edge.reaches("suspended", 1)
        edge.watch("a", "b")
        edge.obey(evict=["a"])
        edge.reaches("held_items", 2)
        edge.works_for(0.2)
        assert edge.videos() == {"a", "b"} and edge.metric("removing") == 0
        assert "below LRU" in caplog.text and edge.health() == "ok"
        suspend(0)
        edge.holds()


def test_a_dry_run_begins_with_what_to_fix(folder, kafka, capsys):
    edge = Edge(folder, kafka)

    def results(**changed):
        with edge.agent(dry_run=True, **changed):
            screen = capsys.readouterr().out
        return {subject: result for result, subject in re.findall(r"(?m)^(\S+) +(\S+)", screen)}

    def to_fix(**changed):
        return {subject for subject, result in results(**changed).items() if result == "FIX"}

    with edge.nginx(edge.own_server("1m")):
        edge.watch("a", "b")
        assert to_fix(removal_port=free_port(), video_paths=("/{video}.ts",)) == {
            *("Kafka", "nginx", "log", "size")
        }
        edge.settings["max_size"] = "100MB"
        edge.decide(admit=["a"], time=time.time() + 3600)
        assert to_fix(slice_size="1MiB", max_size="100TB", cache_zone="theirs:1m") == {
            *("clock", "keys", "size", "keys_zone", "inodes")
        }
        edge.decide()
        found = results(cache_zone="theirs:1m")
        assert found.pop("clock") != "FIX" and set(found.values()) == {"ok"}
        subjects = {"Kafka", "nginx", "log", "keys", "size", "keys_zone", "inodes", "watches"}
        assert set(found) == subjects
