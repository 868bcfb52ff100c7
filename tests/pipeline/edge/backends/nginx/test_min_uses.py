"""`--min-uses` on real nginx, judged by what its origin is asked for."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from click.testing import CliRunner

from pipeline.cli.main import hrs
from pipeline.edge.backends.nginx import config
from pipeline.edge.backends.nginx.priming import AHEAD
from tests.support.decisions import publish
from tests.support.driven import Driven
from tests.support.edge import eventually
from tests.support.nginx import running_nginx
from tests.support.origin import File

N = 4
FILM, OTHER = "/files/film.mp4", "/files/other.mp4"
RELEASED = Path(__file__).parents[4] / "fixtures/agent-2/server.conf"
OWN = """
proxy_cache_path {folder}/cache keys_zone=hrs:{zone} {size} manager_sleep=1ms;
server {{
    listen 127.0.0.1:{port};
    access_log {folder}/access.log hrs_requests if=$hrs_is_viewer;
    location / {{
        proxy_cache hrs; proxy_cache_valid 1h; proxy_pass {origin};
        proxy_cache_key "v7|$host$uri"; proxy_cache_min_uses 4; {key}
    }}
}}
"""


def segment(number, video="show"):
    return f"/vod/7/{video}/hd/seg-{number:03}-v7.ts"


@pytest.fixture
def edge(folder, origin, kafka):
    origin.files |= {segment(n): b"x" for n in range(30)} | {FILM: b"film", OTHER: b"other"}
    return Driven(folder, kafka, origin=origin.url, min_uses=N, max_size="100MB")


def own_server(edge, zone="1m", size="", key='set $hrs_cache_key "v7|$host$uri";'):
    edge.settings["slice_size"] = "whole"
    origin = edge.settings["origin"]
    return OWN.format(
        folder=edge.folder, port=edge.port, origin=origin, zone=zone, size=size, key=key
    )


def fetches(edge, origin, path, **headers):
    """Ask until it must be stored, and return how often the origin was asked, ever."""
    for _ in range(N + 1):
        assert edge.get(path, **headers)[0] in (200, 206)
    return origin.asked.count(path)


def primed(edge, count):
    edge.reaches("primed_keys_total", count)
    edge.works_for(0)


@pytest.mark.parametrize("is_own", [False, True], ids=["printed", "own"])
def test_wanted_segments_ahead_of_a_viewer_are_stored_at_their_first_miss(edge, origin, is_own):
    rendition = "hd/seg-*-v7.ts" + "@0" * (not is_own)
    with edge.nginx(own_server(edge) if is_own else None), edge.agent():
        edge.obey(admit=["show"], stretches={"show": {rendition: [6, 10, 12, 25]}})
        edge.get(segment(7))
        primed(edge, 3 + 4)  # 7 to 9, and 12 to 15
        edge.obey(stretches={"show": {rendition: [6, 9, 12, 25]}})
        edge.works_for(0)
        asked = {n: fetches(edge, origin, segment(n)) for n in (7, 8, 9, 10, 12)}
        assert asked == {7: 2, 8: 1, 9: N, 10: N, 12: 1}
        primed(edge, 3 + 12 + AHEAD - 11)
        assert fetches(edge, origin, segment(12 + AHEAD)) == 1
        assert edge.health() == "ok" and edge.metric("removals_total") == 0
    assert not edge.errors()


def test_a_missed_file_that_becomes_wanted_is_stored_with_the_slices_ahead(edge, origin):
    origin.files[FILM] = bytes(10 * 1024 + 5)
    edge.settings["slice_size"] = "1KiB"
    with edge.nginx(), edge.agent():
        edge.obey()
        edge.get(FILM, Range="bytes=3000-3100"), edge.get(OTHER)
        edge.works_for(0.2)
        assert edge.metric("primed_keys_total") == 0
        edge.obey(admit=["film"])
        primed(edge, 9)  # from the third slice to the file's end
        assert fetches(edge, origin, FILM, Range="bytes=2048-") == 2 + 9
        assert fetches(edge, origin, OTHER) == N


def test_another_variant_of_a_wanted_part_is_stored_at_its_second_miss(edge, origin):
    origin.files[FILM] = File(b"film", headers={"Vary": "Origin"})
    with edge.nginx(), edge.agent():
        edge.obey(admit=["film"])
        before = fetches(edge, origin, FILM, Origin="https://a.test")
        edge.works_for(1.1)
        count = edge.metric("primed_keys_total")
        edge.get(FILM, Origin="https://b.test")
        primed(edge, count + 1)
        assert fetches(edge, origin, FILM, Origin="https://b.test") == before + 2


def test_a_suspended_edge_is_plain_nginx(edge, origin):
    with edge.nginx(), edge.agent(downloads=1):
        lease = {"v": 1, "type": "suspend", "edge": "A", "time": time.time(), "until": 9e9}
        publish(edge.kafka, lease)
        edge.obey(admit=["show", "film"], prefetch=["film"])
        edge.reaches("suspended", 1)
        edge.get(segment(0))
        edge.works_for(0.2)
        assert fetches(edge, origin, segment(1)) == N and FILM not in origin.asked
        edge.works_for(0.2)
        assert edge.metric("primed_keys_total") == edge.metric("refreshed_keys_total") == 0
        assert edge.health() == "ok"


def test_a_prefetch_is_stored(edge, origin):
    with edge.nginx(), edge.agent(downloads=1):
        eventually(lambda: edge.obey() or edge.health() == "ok")
        edge.obey(admit=["film"], prefetch=["film"])
        edge.holds(FILM)


def test_a_crowd_on_a_new_key_costs_no_more_than_under_plain_nginx(edge, origin):
    def crowd(path, expected):
        """No fetch ends until all have begun, so none may wait for another."""
        origin.files[path] = File(bytes(1000), gate=(gate := threading.Event()))
        with ThreadPoolExecutor(20) as pool:
            answers = [pool.submit(edge.get, path) for _ in range(20)]
            eventually(lambda: origin.asked.count(path) >= expected, seconds=20)
            gate.set()
            assert all(answer.result() == (200, bytes(1000)) for answer in answers)
        assert origin.asked.count(path) == expected

    with edge.nginx():
        crowd(segment(1, "plain"), N)
        with edge.agent():
            edge.obey(admit=["show"])
            edge.get(segment(0)), edge.get(segment(0, "rare"))
            primed(edge, 1 + AHEAD)
            crowd(segment(1), 1)
            crowd(segment(1, "rare"), N)


def test_wanted_files_outlast_keys_that_fill_the_zone(edge, origin):
    """Plain nginx would drop them: the zone has room for about 160 keys."""
    wanted = [f"/files/hit-{n}.mp4" for n in range(20)]
    origin.files |= dict.fromkeys([*wanted, *(f"/files/{n}.mp4" for n in range(400))], b"x")
    with edge.nginx(own_server(edge, zone="32k")), edge.agent(cache_zone="hrs:24k"):
        edge.obey(admit=[f"hit-{n}" for n in range(20)])
        for path in [*wanted, OTHER]:
            fetches(edge, origin, path)
        for number in range(400):
            edge.get(f"/files/{number}.mp4")
            if number % 40 == 0:
                edge.works_for(0.06)
        assert edge.keys() == sorted(f"v7|127.0.0.1{path}" for path in wanted)


def test_released_lines_are_named_and_nginx_is_left_alone(edge, origin):
    lines = RELEASED.read_text().replace("/srv/edge", str(edge.folder))
    ports = {8079: edge.settings["removal_port"], 8080: edge.port, 9000: origin.server_port}
    for old, new in ports.items():
        lines = lines.replace(f":{old}", f":{new}")
    with running_nginx(edge.folder, lines, edge.port), edge.agent():
        edge.obey()
        edge.get(FILM)
        edge.reaches("held_items", 1)
        edge.works_for(0.4)
        assert "not printed for --min-uses 4. Print them again" in edge.health()
        assert fetches(edge, origin, FILM) == 1


def test_a_log_without_keys_is_named(edge):
    with edge.nginx(own_server(edge, key="")), edge.agent():
        edge.obey()
        for number in range(25):
            edge.get(segment(number))
        eventually(lambda: "set $hrs_cache_key" in edge.health())


def test_the_printed_zone_has_room_for_keys_with_no_file(tmp_path):
    edge = Driven(tmp_path, None, origin="http://127.0.0.1:1", max_size="1TB")
    assert "hrs:1416m" in config.whole_server(edge.site())
    assert "hrs:1733m" in config.whole_server(edge.site(min_uses=N))


@pytest.mark.parametrize("store", ["purge", "files"])
def test_other_stores_say_that_they_cannot(tmp_path, store):
    edge = Driven(tmp_path, None, store=store, min_uses=N)
    result = CliRunner().invoke(hrs, ["edge", *edge.flags(), "--brokers=127.0.0.1:1"])
    assert result.exit_code == 1 and "cannot choose which misses are stored" in result.stderr
