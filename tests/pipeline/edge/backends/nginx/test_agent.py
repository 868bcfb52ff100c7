"""The agent between real Kafka and real nginx."""

import logging
import os
import re
import signal
import time

import pytest

from pipeline.edge.agent.index import CacheIndex
from pipeline.errors import HrsError
from tests.support.decisions import contents, publish
from tests.support.driven import Driven
from tests.support.edge import eventually
from tests.support.nginx import request
from tests.support.origin import File

A, B, C, D = (f"/files/{video}.mp4" for video in "abcd")
LONG = os.urandom(2_500_000)
OWN = """
proxy_cache_path {folder}/cache {levels} keys_zone=cdn.theirs:1m {limit};
proxy_ignore_headers Vary X-Accel-Expires;
expires -1;
proxy_pass_request_headers off;
proxy_no_cache $http_hrs_token;
server {{
    listen 127.0.0.1:{port};
    access_log {folder}/access.log hrs_requests if=$hrs_is_viewer;
    location / {{
        slice {slice};
        proxy_cache cdn.theirs;
        {key}
        proxy_cache_valid 200 206 1h;
        proxy_cache_use_stale updating;
        proxy_cache_background_update on;
        proxy_set_header Range $slice_range;
        proxy_pass {origin};
    }}
}}
"""


@pytest.fixture
def edge(folder, origin, kafka):
    origin.files.update({A: b"a", B: b"b", C: b"c", D: b"d", "/logo.png": b"logo"})
    return Driven(folder, kafka, origin=origin.url)


def own_server(edge, origin, key="", levels="", limit="", slice=0):
    edge.settings["cache_zone"] = "cdn.theirs"
    key = key and f'proxy_cache_key "{key}";'
    return OWN.format(
        folder=edge.folder,
        port=edge.port,
        origin=origin.url,
        key=key,
        levels=levels,
        limit=limit,
        slice=slice,
    )


def outlast_the_grace_period(edge):
    edge.reaches("held_items", 1)
    edge.works_for(edge.settings["hold_seconds"] + 0.2)


def test_admitted_videos_stay_and_the_rest_goes_with_its_slices_and_variants(edge, origin):
    origin.files[B] = File(LONG, headers={"Vary": "Origin, Accept-Encoding"})
    asked = [{}, {"Origin": 'https://"b".test'}, {"Accept_Encoding": "gzip, br", "Origin": "null"}]
    with edge.nginx(), edge.agent():
        edge.obey(admit=["a", "b"])
        for headers in asked:
            assert edge.get(B, **headers) == (200, LONG)
        for path in (A, C, "/logo.png"):
            edge.get(path)
        edge.holds(A, B, "/logo.png")
        edge.reaches("held_items", 1 + 3 * 3)
        assert edge.metric("other_items") == 1 and edge.health() == "ok"
        assert edge.metric("held_bytes") == pytest.approx(3 * len(LONG), rel=0.01)

        edge.decide(evict=["b"])
        edge.holds(A, "/logo.png")
        edge.reaches("removals_total", 10)
        assert edge.metric("removal_failures_total") == 0
        for headers in asked:
            assert edge.get(B, **headers) == (200, LONG)
        assert edge.get(A) == (200, b"a") and origin.asked.count(A) == 1
    assert not edge.errors()


def test_a_variant_that_cannot_be_named_is_reported_and_stops_nothing(edge, origin, caplog):
    origin.files[A] = File(b"a", headers={"Vary": "X-Device"})
    with edge.nginx(), edge.agent():
        edge.obey()
        for path, device in [(A, "tv"), (A, "phone"), (B, "tv")]:
            edge.get(path, X_Device=device)
        edge.reaches("removals_total", 2)
        assert edge.metric("removal_failures_total") == 1 and "--vary-headers" in caplog.text


@pytest.mark.parametrize(
    ("server", "settings"),
    [
        ({}, {}),
        (
            {"key": "v2|$scheme://$host$uri$slice_range", "levels": "levels=2:1:2", "slice": "1m"},
            {},
        ),
        ({"key": "a/$uri:$arg_x", "levels": "levels=1"}, {"key_pattern": r"files/(.*)\.mp4"}),
    ],
    ids=["default", "sliced", "pattern"],
)
def test_the_additions_drive_an_operators_own_server(edge, origin, server, settings):
    kept = "/files/caf%C3%A9%201.mp4"
    origin.files |= {kept: b"kept", B + "?x=1": LONG}
    edge.settings |= settings
    with edge.nginx(own_server(edge, origin, **server)), edge.agent():
        edge.obey(admit=["café 1"])
        for removed in (1, 2):
            assert edge.get(kept) == (200, b"kept") and edge.get(B + "?x=1") == (200, LONG)
            edge.reaches("removals_total", removed * (3 if "slice" in server else 1))
            assert len(edge.keys()) == 1 and origin.asked.count(kept) == 1
    assert not edge.errors()


def test_nginx_counts_removed_bytes_as_free_and_clears_what_is_left_of_them(edge, origin):
    origin.files |= {A: LONG, B: LONG, C: LONG, D: LONG}
    cache, main = edge.folder / "cache", edge.folder / "nginx.conf"

    def trim_to(size):
        """nginx's manager comes round at a reload, and otherwise only every ten seconds."""
        main.write_text(re.sub(r"max_size=\w+", f"max_size={size}", main.read_text()))
        os.kill(int((edge.folder / "nginx.pid").read_text()), signal.SIGHUP)

    with edge.nginx(own_server(edge, origin, "$uri", limit="max_size=1g")), edge.agent():
        edge.obey(admit=["a", "d"])
        for path in (D, A, B, C):
            edge.get(path)
        edge.reaches("removals_total", 2)
        trim_to("3m")
        edge.holds(A)  # D was the oldest, and A would be next if B and C still counted
        edge.reaches("held_items", 1)
        edge.works_for(0.2)
        assert edge.keys() == [A]
        trim_to("1")
        eventually(lambda: not list(cache.iterdir()))
        edge.reaches("held_bytes", 0)
    # After these reloads the agent hides its links from the loader, so nginx may miss one.
    assert not [line for line in edge.errors() if "unlink()" not in line]


def test_only_the_agent_can_remove(edge):
    with edge.nginx(), edge.agent():
        edge.get(A)
        [key] = edge.keys()
        for token in ({}, {"Hrs_Token": "0" * 32}, {"Hrs_Token": "/../lock"}):
            with request(edge.settings["removal_port"], "/remove", "POST", **token) as response:
                assert response.status == 403
        assert edge.keys() == [key]
        [token] = (edge.folder / "cache-agent").glob("token-*")
        edge.site(dry_run=True).open_cache(CacheIndex(None, ""), None, None).close()
        assert token.exists(), "a check beside the agent leaves its token"
        assert (edge.folder / "cache-agent").stat().st_mode & 0o077 == 0o011


def test_a_warm_cache_is_taken_over_and_a_restart_finds_what_happened_meanwhile(edge):
    with edge.nginx():
        edge.get(A), edge.get(B)
        edge.decide(admit=["b"])
        with edge.agent():
            edge.reaches("removing", 1)
            edge.get(C)
            edge.holds(A, B)
            edge.obey(admit=["c"])
            edge.get(C)
            with pytest.raises(HrsError, match="another `hrs edge`"), edge.agent():
                edge.works_for(0.3)
        edge.get(D)
        edge.decide(evict=["c"])
        with edge.agent():
            edge.holds(A, B)
            edge.decide(evict=["b"])
            edge.holds(A)
        (edge.folder / "cache-agent/index.sqlite").write_bytes(b"damaged" * 1000)
        edge.get(D)
        with edge.agent():
            edge.holds(A)


def test_nothing_is_removed_out_of_step_or_in_silence(edge, origin):
    with edge.nginx(), edge.agent(max_silence=1.5):
        edge.get(A)
        edge.seq = 6
        edge.decide(admit=["b"])
        outlast_the_grace_period(edge)
        assert len(edge.keys()) == 1 and "contents" in edge.health()
        publish(edge.kafka, contents(7, ["b"])[0] | {"time": time.time()})
        edge.holds()

        eventually(lambda: edge.metric("decision_age_seconds") > 1.5)
        edge.get(C)
        outlast_the_grace_period(edge)
        assert len(edge.keys()) == 1 and edge.metric("removing") == 0
        assert edge.health() == "ok", "a quiet edge is no fault"
        for number in range(200):
            origin.files[f"{C}?{number}"] = b"c"
            edge.get(f"{C}?{number}")
        eventually(lambda: "--max-silence" in edge.health())
        eventually(lambda: edge.decide() or not edge.keys())


def test_a_dry_run_reports_and_leaves_all_as_it_was(edge, caplog):
    caplog.set_level(logging.INFO, "pipeline")
    with edge.nginx():
        with edge.agent(dry_run=True):
            edge.obey(admit=["a"])
            edge.get(A), edge.get(B)
            edge.reaches("removals_total", 1)
        assert "bytes of 'b'" in caplog.text and "of 'a'" not in caplog.text
        with edge.agent():
            edge.get(C)
            edge.holds(A, B)


def test_removals_wait_for_nginx_and_its_restart_leaves_no_orphaned_link(edge):
    def links():
        return {path for path in (edge.folder / "cache").rglob("*") if path.is_symlink()}

    with edge.nginx():
        pass
    with edge.agent():
        with edge.nginx():
            edge.obey(admit=["a"])
            for path in [A, *[B] * 20]:
                edge.get(path)
            edge.holds(A)
            edge.works_for(0.15)  # until the agent has looked at nginx again
        before = links()
        edge.decide(evict=["a"])
        eventually(lambda: "no answer" in edge.health())
        with edge.nginx():
            edge.holds()
            eventually(lambda: len(links()) == 2 and links() != before)  # the probe's, and A's
            eventually(lambda: edge.health() == "ok")


def test_the_wrong_folder_is_named(edge):
    (edge.folder / "other").mkdir()
    elsewhere = {
        "cache_dir": str(edge.folder / "other"),
        "agent_dir": str(edge.folder / "cache-agent"),
    }
    with edge.nginx(), edge.agent(**elsewhere):
        assert "--cache-zone and --cache-dir" in edge.health()
