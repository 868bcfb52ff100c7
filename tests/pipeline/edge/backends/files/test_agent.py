"""`hrs edge` as a process, between real Kafka and real nginx."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pipeline.kafka.settings import KafkaSettings
from tests.support.decisions import change, contents, publish
from tests.support.edge import Edge, eventually
from tests.support.jobs import flags_of
from tests.support.kafka_server import KafkaServer
from tests.support.origin import File

PLAYLIST = b"#EXTM3U\n#EXTINF:4,\n1.ts\n#EXTINF:4,\n2.ts\n#EXT-X-ENDLIST\n"
SHOW = {"/hls/show/index.m3u8": PLAYLIST, "/hls/show/1.ts": b"one", "/hls/show/2.ts": b"two"}


def path(video):
    return f"/files/{video}.mp4"


@pytest.fixture(autouse=True)
def videos(origin):
    origin.files.update(SHOW | {path(video): video.encode() for video in "abcd"})


def holds(edge, videos):
    eventually(lambda: edge.files("cache") == {video + path(video) for video in videos})


def test_admit_prefetch_and_evict_of_files_and_hls(folder, origin, kafka):
    edge = Edge(folder, origin.url)
    with edge.nginx(), edge.agent(kafka) as agent:
        missed = [path("a"), "/hls/show/index.m3u8", "/hls/show/1.ts"]
        assert [edge.get(target)[2] for target in missed] == ["origin"] * 3
        publish(kafka, change(1, ["a", "show", "b"]), change(1, ["c"], edge="B"))
        eventually(lambda: len(edge.files("cache")) == 4)
        assert edge.get("/hls/show/2.ts") == (200, b"two", "origin")
        eventually(lambda: not edge.files("holding"))
        for target in [*SHOW, path("a"), path("b")]:
            assert edge.get(target) == (200, origin.files[target], "cache")
            assert origin.asked.count(target) == 1

        publish(kafka, change(2, [], ["show", "b"]))
        eventually(lambda: edge.cached() == {"a"})
        publish(kafka, change(3, ["show"]))
        eventually(lambda: len(edge.files("cache")) == 4)
        assert edge.get(path("b")) == (200, b"b", "origin")

        agent.terminate()
        assert agent.wait() == 0
        assert [edge.get(path(video))[2] for video in "ac"] == ["cache", "relay"]


def test_partial_decisions_stop_the_agent_with_the_cache_as_it_was(folder, origin, kafka):
    edge = Edge(folder, origin.url)
    with edge.nginx():
        partial = {"stretches": {"show": {"*.ts": [0, 2]}}}
        # An earlier job's partial decisions do not count.
        publish(kafka, change(1, ["show"]) | partial, *contents(1, ["a"]))
        with edge.agent(kafka) as agent:
            holds(edge, "a")
            publish(kafka, change(2, ["show"], ["a"]) | partial)
            assert agent.wait() == 1
        assert "Run the job without --partial" in edge.agent_log.read_text()
        assert [edge.get(path(video))[2] for video in "ab"] == ["cache", "relay"]
        assert edge.cached() == {"a"}


RANGED = {
    "index.m3u8": b"#EXTM3U\n#EXTINF:4,\n#EXT-X-BYTERANGE:2@0\nall.mp4\n#EXT-X-ENDLIST\n",
    "index.mpd": b'<?xml version="1.0"?><MPD><Period><AdaptationSet><Representation>'
    b"<BaseURL>all.mp4</BaseURL></Representation></AdaptationSet></Period></MPD>",
}


def test_media_that_players_read_in_ranges_is_stored_once_admitted(folder, origin, kafka):
    edge = Edge(folder, origin.url)
    with edge.nginx(), edge.agent(kafka):
        for video, (name, playlist) in zip("xy", RANGED.items(), strict=True):
            origin.files |= {f"/hls/{video}/{name}": playlist, f"/hls/{video}/all.mp4": b"media"}
            edge.get(f"/hls/{video}/{name}")
            assert edge.get(f"/hls/{video}/all.mp4", Range="bytes=0-1") == (206, b"me", "relay")
        publish(kafka, change(1, ["x", "y"]))
        eventually(lambda: len(edge.files("cache")) == 4)
        for video in "xy":
            assert edge.get(f"/hls/{video}/all.mp4", Range="bytes=2-3") == (206, b"di", "cache")


def test_a_folder_and_a_configuration_of_the_first_release_work_on(folder, origin, kafka):
    edge = Edge(folder, origin.url)
    printed = Path(__file__).with_name("printed-by-0.1.0.conf").read_text()
    edge.config = printed.replace("/srv/hrs", str(folder)).replace(":8080", f":{edge.port}")
    edge.config = edge.config.replace(":9000", f":{origin.server_port}")
    live = "/hls/show/index.m3u8"
    for name, body in [("a" + path("a"), b"kept"), ("show" + live, b"#EXTM3U\n#EXTINF:4,\n1.ts")]:
        (edge.root / "cache" / name).parent.mkdir(parents=True)
        (edge.root / "cache" / name).write_bytes(body)
    publish(kafka, change(1, ["a", "show"]))
    with edge.nginx(), edge.agent(kafka):
        for number in (2, 3):  # a live playlist is renewed, though no header marks it
            origin.files[live] = b"#EXTM3U\n#EXTINF:4,\n%d.ts" % number
            eventually(lambda: edge.get(live)[1] == origin.files[live])
        assert edge.get(path("a")) == (200, b"kept", "cache")
        assert edge.get(path("b"))[2] == "origin"
        publish(kafka, change(2, ["b"], ["a", "show"]))
        holds(edge, "b")


def test_a_restart_reconciles_without_replaying_history(folder, origin, kafka):
    edge = Edge(folder, origin.url)
    publish(kafka, change(1, ["a", "b"]))
    with edge.agent(kafka) as agent:
        holds(edge, "ab")
        second = subprocess.run([*edge.command, *flags_of(kafka)], capture_output=True, text=True)
        assert second.returncode == 1 and "another `hrs edge`" in second.stderr
        agent.kill()
    (edge.root / "notes.txt").write_text("the operator's")
    (edge.root / "temp/prefetch-unfinished").touch()
    publish(kafka, change(2, ["d"], ["a", "b"]), change(3, ["a", "c"], ["d"]))
    with edge.agent(kafka):
        holds(edge, "ac")
    assert [origin.asked.count(path(video)) for video in "abcd"] == [1, 1, 1, 0]
    assert (edge.root / "notes.txt").exists() and not edge.files("temp")


def test_a_gap_and_a_damaged_disk_are_fixed_by_contents(folder, origin, kafka):
    edge = Edge(folder, origin.url)
    publish(kafka, change(1, ["a", "b"]))
    with edge.agent(kafka):
        holds(edge, "ab")
        publish(kafka, change(3, ["d"]))
        edge.says("change 3 does not follow on change 1")
        assert edge.cached() == {"a", "b"}
        shutil.rmtree(edge.root / "cache/b")
        (edge.root / "cache/unknown").mkdir()
        publish(kafka, *contents(3, ["b", "c", "d"], size=2))
        holds(edge, "bcd")
        assert edge.cached() == set("bcd")


def test_a_late_join_leaves_the_disk_alone_until_contents(folder, origin, kafka):
    edge = Edge(folder, origin.url, "--downloads", "0")
    (edge.root / "cache/a").mkdir()
    publish(kafka, change(7, ["b"]))
    with edge.agent(kafka):
        edge.says("waiting for the contents")
        assert edge.cached() == {"a"}
        publish(kafka, *contents(7, ["b"]))
        eventually(lambda: not edge.cached())


def test_a_failed_prefetch_is_retried_and_a_resumed_job_costs_none(folder, origin, kafka):
    edge = Edge(folder, origin.url)
    origin.files[path("a")] = File(status=503)
    publish(kafka, change(1, ["a"]), change(2, ["b"]))
    with edge.agent(kafka):
        edge.says("cannot prefetch 'a'")
        origin.files[path("a")] = b"a"
        holds(edge, "ab")
        publish(kafka, *contents(1, ["a"]))
        holds(edge, "a")
        publish(kafka, change(2, ["b"]))
        holds(edge, "ab")
    assert origin.asked.count(path("b")) == 1


def test_ids_reach_no_other_file_and_no_other_url(folder, origin, kafka):
    edge = Edge(folder, origin.url)
    (outside := folder / "outside").mkdir()
    ids = ["../../outside", str(outside), "..", ".", "", "a/..", "a\0", "x" * 5000, origin.url]
    publish(kafka, change(1, [*ids, "a"]))
    with edge.agent(kafka):
        holds(edge, "a")
        publish(kafka, change(2, ["b"], ids), change(3, ids), *contents(3, ["a", "b"]))
        holds(edge, "ab")
        edge.says(f"{len(ids)} ids fit none of --video-paths")
    assert outside.exists() and (edge.root / "hrs-edge.json").exists()
    assert {target.split("/")[2] for target in origin.asked} == {"a.mp4", "a", "b.mp4", "b"}


def test_while_kafka_is_down_nginx_serves_and_the_sweep_goes_on(folder, origin, tmp_path):
    if not (shutil.which("java") and shutil.which("mvn")):
        pytest.skip("a broker of the test's own needs Java and Maven")
    edge = Edge(folder, origin.url, "--hold-seconds", "1")
    with KafkaServer(tmp_path) as server, edge.nginx():
        publish(kafka := KafkaSettings(brokers=server.address), change(1, ["a"]))
        with edge.agent(kafka):
            holds(edge, "a")
            server.stop()
            assert [edge.get(path(video))[2] for video in "ab"] == ["cache", "origin"]
            eventually(lambda: not edge.files("holding"))
            server.start()
            publish(kafka, change(2, ["c"], ["a"]))
            holds(edge, "c")


# The interpreter may be where only root can read, so all is loaded before the user changes.
AS_ANOTHER_USER = """
import encodings.idna, encodings.utf_8_sig, grp, os
import pipeline.cli.edge, pipeline.edge.backends.files.agent
from pipeline.cli.main import main
os.setgroups([grp.getgrnam("www-data").gr_gid]); os.setgid(4321); os.setuid(4321); os.umask(0o077)
main()
"""


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can run processes as two other users")
@pytest.mark.parametrize("umask", [0o002, 0o022])
def test_the_agent_may_be_a_plain_user_in_the_group_of_nginx(folder, origin, kafka, umask):
    (folder / "edge").mkdir(0o700)
    os.chown(folder / "edge", 4321, 4321)
    edge = Edge(folder, origin.url, hrs=[sys.executable, "-c", AS_ANOTHER_USER])
    with edge.nginx(umask=umask), edge.agent(kafka):
        edge.get(path("a"))
        publish(kafka, change(1, ["a", "b"]))
        if umask == 0o022:
            edge.says("umask must let that group write")
            eventually(lambda: not edge.files("lease"))
            return
        holds(edge, "ab")
        assert [edge.get(path(video))[2] for video in "ab"] == ["cache", "cache"]
        assert origin.asked.count(path("a")) == 1
        publish(kafka, change(2, [], ["a", "b"]))
        eventually(lambda: not edge.cached())
