"""Three servers behind nginx's consistent hashing, as one edge."""

import contextlib

import pytest

from tests.support.driven import Driven
from tests.support.edge import eventually
from tests.support.kafka_server import free_port
from tests.support.nginx import request, running_nginx

BALANCER = """
upstream servers {{ hash $uri consistent; {servers} }}
server {{
    listen 127.0.0.1:{port};
    location / {{ proxy_pass http://servers; }}
}}
"""
SIZE, FILES_A_SERVER = 40_000, 12


def path(video):
    return f"/files/{video}.mp4"


@pytest.fixture
def cluster(folder, origin, kafka):
    """Yields the servers, and a function that asks the balancer for a video."""
    port, servers = free_port(), []
    settings = {"origin": origin.url, "downloads": 1, "prefetch_address": str(port)}

    def watch(video):
        with request(port, path(video)) as response:
            assert len(response.read()) == SIZE

    with contextlib.ExitStack() as stack:
        for name in "abc":
            (folder / name).mkdir()
            servers.append(server := Driven(folder / name, kafka, **settings))
            stack.enter_context(server.nginx())
            stack.enter_context(server.agent(max_size=f"{FILES_A_SERVER * 42_000}B"))
        upstreams = "".join(f"server 127.0.0.1:{server.port};" for server in servers)
        config = BALANCER.format(servers=upstreams, port=port)
        stack.enter_context(running_nginx(folder, config, port))
        yield servers, watch


def test_each_file_is_on_one_server_and_outlives_a_scan_that_would_flush_lru(cluster, origin):
    servers, watch = cluster
    popular, once = [f"hit{n}" for n in range(8)], [f"rare{n}" for n in range(120)]
    origin.files |= {path(video): bytes(SIZE) for video in [*popular, *once, "unseen", "ahead"]}
    for video in popular:
        watch(video)
    servers[0].decide(admit=popular)
    eventually(lambda: all(server.health() == "ok" for server in servers))
    servers[0].decide(admit=["unseen", "ahead"], prefetch=["ahead"])
    # The file's own server may have it before that server's agent gets to ask.
    eventually(lambda: sum(s.metric("prefetched_bytes_total") for s in servers) >= 2 * SIZE)
    eventually(lambda: any("ahead" in str(server.keys()) for server in servers))
    stored = [key.split()[0] for server in servers for key in server.keys() if "mp4" in key]  # noqa: SIM118
    assert sorted(stored) == sorted(map(path, [*popular, "ahead"]))

    for video in once:
        watch(video)
    for server in servers:
        eventually(lambda server=server: len(server.keys()) == FILES_A_SERVER)
        assert server.metric("removals_total") > 0
    for video in [*popular, "ahead"]:
        watch(video)
        assert origin.asked.count(path(video)) == 1
