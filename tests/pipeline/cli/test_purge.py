"""`hrs purge` on real nginx, judged by what viewers get and what the origin is asked for."""

import contextlib
import json
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from pipeline.cli.main import hrs
from pipeline.edge.agent import removal_worker
from tests.support.decisions import publish
from tests.support.driven import Driven
from tests.support.edge import eventually
from tests.support.jobs import flags_of
from tests.support.nginx import NGINX, open_folder
from tests.support.origin import File, OriginServer

SHOW = [f"/vod/x/show/{name}" for name in ("index.m3u8", "hd/1.ts", "sd/1.ts", "hd/long.mp4")]
OTHER, POSTER = "/vod/x/shower/hd/1.ts", "/posters/caf%C3%A9.jpg"
FOR_AN_HOUR = {"Cache-Control": "max-age=3600"}


@pytest.fixture
def origin(monkeypatch):
    monkeypatch.setattr(removal_worker, "CHECK_SECONDS", 0.1)
    with OriginServer() as server:
        publish_version(server, b"old")
        yield server


@pytest.fixture
def new_edge(kafka, origin):
    """Start an nginx, in front of the origin or of a shield."""
    if not NGINX:
        pytest.skip("nginx is not installed")
    with contextlib.ExitStack() as stack:

        def new_edge(name="A", shield=None):
            url = f"http://127.0.0.1:{shield.port}" if shield else origin.url
            folder = stack.enter_context(open_folder())
            edge = Driven(folder, kafka, edge=name, origin=url, max_size="1GB", slice_size="1KiB")
            stack.enter_context(edge.nginx())
            return edge

        yield new_edge


def publish_version(origin, body):
    origin.files |= {path: File(body, headers=FOR_AN_HOUR) for path in (*SHOW, OTHER, POSTER)}
    origin.files[SHOW[1]].headers = FOR_AN_HOUR | {"Vary": "X-Device"}  # which no log shows
    origin.files[SHOW[3]].body *= 1000  # three slices


def versions(edge, paths=SHOW):
    """Return the versions that viewers get, in any slice and variant."""
    bodies = [edge.get(path, X_Device=device)[1] for path in paths for device in ("tv", "phone")]
    return {body[at : at + 3] for body in bodies for at in range(0, len(body), 3)}


def purge(*arguments):
    return CliRunner().invoke(hrs, ["purge", *map(str, arguments)])


def config_of(edge):
    lines = (f"{name} = {json.dumps(value)}\n" for name, value in edge.settings.items())
    (file := edge.folder / "hrs.toml").write_text("".join(lines))
    return f"--config={file}"


def test_one_server_drops_all_of_a_wanted_video_though_removal_is_suspended(new_edge, origin):
    edge = new_edge()
    with edge.agent():
        edge.obey(admit=["show", "shower"])
        lease = {"v": 1, "type": "suspend", "edge": "A", "time": time.time(), "until": 9e9}
        publish(edge.kafka, lease)
        edge.reaches("suspended", 1)
        versions(edge, [*SHOW, OTHER, POSTER])
        publish_version(origin, b"new")
        result = purge(f"https://cdn.test{SHOW[1]}?token=1", config_of(edge))
        assert result.exit_code == 0 and "A: removed 7 files" in result.stdout, result.output
        assert versions(edge) == {b"new"} and versions(edge, [OTHER, POSTER]) == {b"old"}
        asked = len(origin.asked)
        edge.works_for(0.2)
        assert versions(edge) == {b"new"} and len(origin.asked) == asked, "the new files stay"

        assert purge("--prefix=/posters/café", "--prefix=showe", config_of(edge)).exit_code == 0
        assert versions(edge, [*SHOW, OTHER, POSTER]) == {b"new"}
        assert origin.asked[asked:] == [OTHER, POSTER] and edge.health() == "ok"
    assert not edge.errors()


def test_responses_that_are_under_way_do_not_survive(new_edge, origin):
    edge, gate, paths = new_edge(), threading.Event(), [SHOW[0], SHOW[2]]
    origin.files[SHOW[0]].gate = origin.files[SHOW[2]].slow_start = gate
    with edge.agent(), ThreadPoolExecutor() as pool:
        answers = pool.map(edge.get, paths)
        eventually(lambda: len(origin.asked) == 2)
        publish_version(origin, b"new")
        assert purge("show", config_of(edge)).exit_code == 0
        gate.set()
        assert list(answers) == [(200, b"old")] * 2
        eventually(lambda: edge.metric("purged_items_total") >= 2)
        assert versions(edge, paths) == {b"new"}


def test_a_fleet_purges_its_shield_first_and_late_agents_purge_once(new_edge, origin, kafka):
    shield = new_edge("S")
    edge, apart = new_edge("A", shield), new_edge("B")
    flags = "show", "--shield=S=A", *flags_of(kafka)
    with edge.agent(purges=True), apart.agent(purges=True):
        assert versions(edge) == versions(apart) == {b"old"}
        publish_version(origin, b"new")
        result = purge(*flags, "--timeout=0")
        assert result.exit_code == 1 and "S did not confirm" in result.stderr
        assert "A did not confirm, as it waits for its shield S" in result.stderr
        eventually(lambda: versions(apart) == {b"new"})
        assert edge.metric("purged_items_total") == 0
        with shield.agent(purges=True):
            eventually(lambda: (edge.folder / "cache-agent/purged.json").exists())
            assert versions(edge) == {b"new"}
            publish_version(origin, b"3rd")
            result = purge(*flags, "--edge=A")
            assert result.exit_code == 0, result.output
            assert [line[:16] for line in result.stdout.splitlines()[1:]] == [
                *("S: removed 7 fil", "A: removed 7 fil")
            ]
            assert (versions(edge), versions(apart)) == ({b"3rd"}, {b"new"})

    # With or without its own records, an agent that reads the topic again keeps newer files.
    shutil.rmtree(shield.folder / "cache-agent")
    with shield.agent(purges=True), edge.agent(purges=True):
        assert purge("shower", *flags[1:], "--edge=A").exit_code == 0  # it follows the others
        assert [one.metric("purged_items_total") for one in (shield, edge)] == [0, 0]


def test_an_operators_own_rm_is_no_fault(new_edge, origin):
    edge, paths = new_edge(), [f"/vod/x/show/{number}.ts" for number in range(30)]
    origin.files |= dict.fromkeys(paths, b"x")
    with edge.agent():
        edge.obey(admit=["show"])
        for path in paths:
            edge.get(path)
        edge.reaches("held_items", 30)
        for file in list((edge.folder / "cache").glob("*/*/*")):
            file.unlink()
        edge.reaches("lost_items_total", 30)
        edge.works_for(0.2)
        assert edge.health() == "ok" and edge.get(paths[-1]) == (200, b"x")


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ([], "give a video's id"),
        (["a\nb", "CONFIG"], "printable"),
        (["--prefix=", "CONFIG"], "printable"),
        (["/logo.png", "CONFIG"], "'/logo.png' is no video's"),
        (["http://[", "CONFIG"], "is no URL"),
        (["show"], "give --brokers, or on one server"),
        (["show", "--edge=B", "CONFIG"], "'B' needs --brokers"),
        (["show", "CONFIG"], "no agent of this version has run"),
    ],
)
def test_a_mistake_is_named(tmp_path, arguments, error):
    config = config_of(Driven(tmp_path, None))
    result = purge(*(config if text == "CONFIG" else text for text in arguments))
    assert result.exit_code == 1 and error in result.stderr
