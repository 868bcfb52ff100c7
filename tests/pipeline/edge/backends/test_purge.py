"""`--store purge` on Varnish, set up as docs/stores.md says."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

from pipeline.cli.main import hrs
from pipeline.edge.agent.index import CacheIndex
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.backends.purge import MOST_COPIES, PurgedCache
from pipeline.messages.cache_status import read_cache_status
from pipeline.traces.reader import Trace
from pipeline.traces.settings import TraceSettings
from tests.support.driven import VIDEO_PATHS, Driven
from tests.support.edge import eventually, running
from tests.support.jobs import flags_of
from tests.support.kafka_server import free_port, is_listening
from tests.support.nginx import open_folder, running_nginx
from tests.support.origin import File, OriginServer

VARNISHD = shutil.which("varnishd") or shutil.which("varnishd", path="/usr/sbin")
DOCS = (Path(__file__).parents[4] / "docs/stores.md").read_text()
A, B, C, OLD, NEW = (f"/files/{video}.mp4" for video in ("a", "b", "caf%C3%A9", "old", "new"))


@pytest.fixture(scope="module")
def varnish():
    if not VARNISHD:
        pytest.skip("Varnish is not installed")
    with open_folder() as folder, OriginServer() as origin:
        vcl, port = re.search("```vcl\n(.*?)```", DOCS, re.DOTALL)[1], free_port()
        (folder / "edge.vcl").write_text(vcl.replace("9000", str(origin.server_port)))
        flags = ["-F", "-a", f"127.0.0.1:{port}", "-T", "none", "-f", folder / "edge.vcl"]
        with running([VARNISHD, "-n", folder / "work", *flags], folder / "varnish.log"):
            eventually(lambda: is_listening(port), 60)
            yield folder / "work", port, origin


@pytest.fixture
def origin(varnish):
    return varnish[2]


@pytest.fixture
def edge(varnish, folder, kafka):
    """The shared Varnish, with a log and an agent's folder of the test's own."""
    work, port, _ = varnish
    listen, log = f"127.0.0.1:{port}", folder / "access.log"
    edge = Driven(folder, kafka, store="purge", agent_dir=str(folder / "agent"), listen=listen)
    edge.port = port
    logger = re.search(r"^varnishncsa .*?[^\\]$", DOCS, re.M | re.S)[0].replace("\\\n", "")
    logger = shlex.split(re.sub(r"/var/log/\S+", str(log), logger))
    with running([*logger, "-n", work, "-t", "60"], folder / "logger.log"):
        eventually(lambda: edge.get("/absent") and log.exists() and log.read_text())
        yield edge


def test_varnish_keeps_only_what_is_admitted_or_was_there_before(edge, origin):
    origin.files |= {path: File(b"x", headers={"Vary": "Origin"}) for path in (A, B, C, OLD, NEW)}
    log = edge.folder / "access.log"

    def fetches(path):
        """Ask for both variants, and return how many came from the origin."""
        before = origin.asked.count(path)
        for page in ("https://a.test", "https://b.test"):
            assert edge.get(path, Host="cdn.test", Origin=page) == (200, b"x")
        return origin.asked.count(path) - before

    fetches(OLD)
    eventually(lambda: log.read_text().count(OLD) == 2)
    with edge.agent():
        edge.obey(admit=["a", "café"])
        assert [fetches(path) for path in (A, B, C, OLD)] == [2, 2, 2, 0]
        edge.reaches("removals_total", 1)
        edge.reaches("held_items", 3)
    edge.decide(evict=["café"])
    with edge.agent(downloads=1):
        edge.reaches("removals_total", 1)
        edge.obey(admit=["new"], prefetch=["new"])
        edge.reaches("held_items", 3)
        assert origin.asked.count(NEW) == 1 and NEW not in log.read_text(), "a prefetch"
        edge.decide(evict=["new"])
        edge.reaches("removals_total", 2)
        assert edge.health() == "ok"
    assert [fetches(path) for path in (A, B, C, OLD)] == [0, 2, 2, 0]
    assert "/hrs-edge-probe" not in origin.asked


def test_a_byte_range_counts_as_the_whole_file_that_varnish_stores(edge, origin, varnish):
    def stored():
        command = ["varnishstat", "-n", varnish[0], "-1", "-f", "SM?.s0.g_bytes"]
        return int(subprocess.check_output(command).split()[1])

    path, size, before = "/files/long.mp4", 6_000_000, stored()
    origin.files |= {path: bytes(size), "/files/private.mp4": b"x"}
    with edge.agent():
        edge.obey(admit=["long", "private"])
        edge.get("/files/private.mp4", Cookie="passed=on")
        for span in ("1000-1999", "5000-5999"):
            assert edge.get(path, Range=f"bytes={span}") == (206, bytes(1000))
        edge.reaches("held_bytes", size)
    eventually(lambda: stored() - before == pytest.approx(size, rel=0.01))
    log = edge.folder / "access.log"
    eventually(lambda: log.read_text().count(path) == 2)
    slices = edge.site().slice_size
    settings = TraceSettings(video_paths=VIDEO_PATHS, partial=True, slice_size=slices, edge="A")
    rows = [
        (part, own)
        for batch in Trace([log], settings)
        for video, part, own in zip(batch.video, batch.part, batch.size, strict=True)
        if video == "long"
    ]
    assert rows == [(rows[0][0], size)] * 2, "the job counts the same"


def test_unwanted_segments_go_only_when_room_is_needed(edge, origin):
    paths = [f"/vod/x/show/seg-{number}.ts" for number in range(6)]
    origin.files |= dict.fromkeys(paths, bytes(40_960))
    with edge.agent(max_size="220kB"):  # five segments fit
        edge.obey(admit=["show"], stretches={"show": {"seg-*.ts": [0, 2]}})
        for count, path in enumerate(paths[:5], 1):
            edge.get(path)
            edge.reaches("held_items", count)
        assert edge.metric("removals_total") == 0
        edge.get(paths[5])
        edge.reaches("removals_total", 1)
    for path in paths:
        edge.get(path)
    assert [origin.asked.count(path) for path in paths] == [1, 1, 2, 1, 1, 1]


def index_after(folder, outcomes, **settings):
    """Feed the purge store a request for one file with a new token for each outcome."""
    site = Driven(folder, None, store="purge", agent_dir=str(folder), **settings).site()
    cache = PurgedCache(site, index := CacheIndex(None, ""), AgentStatus())
    for token, outcome in enumerate(outcomes):
        request = ServedRequest(f"{A}?token={token}", 200, 100, "", read_cache_status(outcome), {})
        for item in cache.arrivals([], [request]):
            index.put(item)
    return [item.name.strip() for item in index.of_video("a")]


def test_only_the_newest_tokens_of_a_file_stay_in_the_index(tmp_path):
    newest = [f"{A}?token={token}" for token in range(500 - MOST_COPIES, 500)]
    assert index_after(tmp_path, ["miss"] * 500) == newest
    assert index_after(tmp_path, [""] * 500) == newest, "a log without the cache status"
    assert index_after(tmp_path, ["miss"] * 500, ignore_query=True) == [A]
    assert len(index_after(tmp_path, ["miss"] * 50, part_query=("token",))) == 50
    keyed = index_after(tmp_path, ["miss"] * 2, part_query=("token",), ignore_query=True)
    assert keyed == [f"{A}?token=0", f"{A}?token=1"]


def test_a_key_without_the_query_is_noticed_and_counted_once(tmp_path, caplog):
    assert index_after(tmp_path, ["miss", "hit", "hit"]) == [f"{A}?token=0"]
    assert caplog.text.count("give --ignore-query") == 1


def test_a_cache_that_refuses_purge_is_named(tmp_path, kafka):
    with OriginServer() as server:
        address = f"127.0.0.1:{server.server_port}"
        edge = Driven(
            tmp_path, kafka, store="purge", agent_dir=str(tmp_path / "a"), purge_address=address
        )
        with edge.agent():
            assert edge.health() == f"{address} answered PURGE with 501"


PASSES_PURGE_ON = """
log_format plain '$remote_addr - - [$time_local] "$request" $status $body_bytes_sent "-" '
    '"$http_user_agent" $upstream_cache_status at=$msec';
proxy_cache_path {folder}/cache keys_zone=theirs:1m;
server {{
    listen 127.0.0.1:{port}; access_log {folder}/access.log plain;
    proxy_cache theirs; proxy_cache_valid 1h;
    location / {{ proxy_pass http://127.0.0.1:{port}/origin/; }}
    location /origin/ {{
        access_log off;
        if ($request_method = PURGE) {{ return {answer}; }}
        return 200 x;
    }}
}}
"""


@pytest.mark.parametrize("answer", [404, 200])
def test_a_cache_that_passes_purge_on_to_its_origin_is_named(folder, kafka, answer):
    edge = Driven(folder, kafka, store="purge", agent_dir=str(folder / "agent"), hold_seconds=0.05)
    lines = PASSES_PURGE_ON.format(folder=folder, port=edge.port, answer=answer)
    with running_nginx(folder, lines, edge.port), edge.agent():
        edge.obey()
        for path in (A, B, C):
            edge.get(path)
        if answer == 200:
            edge.reaches("removals_total", 3)
            for path in (A, B, C):
                edge.get(path)
        eventually(lambda: "keeps files that it is told to PURGE" in edge.health())
        assert answer == 200 or edge.metric("removals_total") == 0


def test_hrs_purge_reaches_varnish(edge, origin):
    paths = [f"/vod/x/replaced/seg-{number}.ts" for number in range(2)]
    origin.files |= dict.fromkeys(paths, b"old")
    with edge.agent(purges=True):
        edge.obey(admit=["replaced"])
        for path in paths:
            edge.get(path)
        edge.reaches("held_items", 2)
        origin.files |= dict.fromkeys(paths, b"new")
        result = CliRunner().invoke(hrs, ["purge", "replaced", *flags_of(edge.kafka)])
        assert result.exit_code == 0 and "A: removed 2 files" in result.stdout, result.output
        assert [edge.get(path)[1] for path in paths] == [b"new"] * 2
