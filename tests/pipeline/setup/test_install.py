import re
import socket
from pathlib import Path

import pytest

from pipeline.setup import host, master
from tests.support.edge import eventually
from tests.support.kafka_server import is_listening
from tests.support.nginx import nginx_command

CACHED = "proxy_cache video; proxy_pass {origin};"
SIMPLE = f"{{zone}} server {{ {{listen}} location /vod/ {{ {CACHED} }} }}"
SITE = f"""# caf\udce9: Latin-1, with the line ends of Windows
server {{
\t{{listen}}
\taccess_log {{folder}}/billing.log billing;
\taccess_log {{folder}}/errors.log combined if=$arg_e;
\tlocation /inherits/ {{  # a {{ comment
\t\t{CACHED}
\t\tlocation /inherits/static/ {{ return 200 "}}"; }}
\t\tif ($arg_x = "a;b") {{ access_log {{folder}}/x.log billing; }}
\t}}
\tlocation /own/ {{ access_log {{folder}}/own.log billing; {CACHED} }}
\tlocation /off/ {{ access_log off; {CACHED} }}
\tlocation ~ "^/shared/\\w{{1,3}}/" {{ include snippet.conf; }}
\tlocation /plain/ {{ proxy_pass {{origin}}; }}
}}
""".replace("\n", "\r\n")
FOLDERS = ("inherits", "inherits/static", "own", "off", "shared", "plain")
TARGETS = [f"/{folder}/v/1.ts" for folder in FOLDERS] + ["/inherits/v/1.ts?x=a;b&e=1"]


def contents(server):
    files = [server.conf, *server.folder.glob("sites*/*"), server.folder / "snippet.conf"]
    return {path: path.read_bytes() for path in files if path.exists()}


@pytest.fixture
def elaborate(own):
    server = own("log_format billing $request_uri; {zone} include sites-enabled/*;")
    for name in ("sites-available", "sites-enabled"):
        (server.folder / name).mkdir()
    site = server.folder / "sites-available/video"
    site.write_bytes(server.filled(SITE).encode(errors="surrogateescape"))
    (server.folder / "sites-enabled/video").symlink_to(site)
    (server.folder / "snippet.conf").write_text(server.filled(CACHED))
    with server.running():
        yield server


def logged(server):
    """Ask for TARGETS, and return what the operator's logs got."""
    logs = [server.folder / f"{name}.log" for name in ("billing", "errors", "own", "x")]
    for log in logs:
        log.write_text("")
    for target in [*TARGETS, "/plain/last"]:
        server.get(target)
    eventually(lambda: "last" in logs[0].read_text())
    return {
        log.name: re.findall(r"/\w+/\S+", re.sub(r"\[.*\]", "", log.read_text())) for log in logs
    }


def test_the_operators_logs_get_the_same_lines_and_undo_restores_every_byte(elaborate):
    server, before, lines = elaborate, contents(elaborate), logged(elaborate)
    said = server.setup()
    assert "+\t\taccess_log " in said and contents(server) == before
    assert (server.settings["capacity"], server.settings["cache_zone"]) == ("120MiB", "video:1m")

    server.setup("--apply")
    assert is_listening(server.removal_port) and logged(server) == lines
    ours = re.findall(r"GET (\S+)", server.log.read_text())
    assert ours == [target for target in TARGETS if not re.search("static|plain", target)]
    assert (server.folder / "sites-enabled/video").is_symlink()
    copies = [path.read_bytes() for path in server.folder.glob("hrs/backup/**/*") if path.is_file()]
    assert before[server.conf] in copies

    applied = contents(server)
    assert "All is set up already" in server.setup("--apply") and contents(server) == applied
    server.setup("--undo")
    assert contents(server) == before and logged(server) == lines
    eventually(lambda: not is_listening(server.removal_port))
    assert "none of our lines" in server.setup("--undo")


def test_what_the_operator_changes_later_is_noticed_and_kept(elaborate):
    server, site = elaborate, elaborate.folder / "sites-available/video"
    before = site.read_bytes()
    server.setup("--apply")
    server.config.write_text(
        f"{server.config.read_text()}origin_price = 0.02\nedge = 'x'\n".replace(
            f'edge = "{socket.gethostname()}"\n', ""
        )
    )
    site.write_bytes(site.read_bytes().replace(b"billing.log", b"money.log", 1))
    server.conf.write_text(server.conf.read_text().replace("120m", "1g"))
    said = server.hrs("check", status=1)
    assert re.search(r"location /inherits/ \(.*video:6\) does not write our log", said)
    assert "the max_size of video is 1073741824" in said
    server.setup("--apply")
    server.hrs("check")
    assert [server.settings[key] for key in ("max_size", "origin_price", "edge")] == [
        "1GiB",
        0.02,
        "x",
    ]
    server.setup("--undo")
    assert site.read_bytes() == before.replace(b"billing.log", b"money.log")


def test_a_configuration_that_nginx_refuses_is_rolled_back(own):
    with own(SIMPLE).running() as server:
        server.conf.write_text(f"nonsense on;\n{server.conf.read_text()}")
        before = contents(server)
        assert 'unknown directive "nonsense"' in server.setup("--apply", status=1)
        assert contents(server) == before and not server.config.exists()


def test_a_reload_that_fails_is_rolled_back(own, monkeypatch):
    monkeypatch.setattr(master, "RELOAD_SECONDS", 0.3)
    with own(SIMPLE).running() as server:
        # The test passes, but a running nginx cannot move a zone.
        server.conf.write_text(server.conf.read_text().replace("/cache ", "/moved "))
        before = contents(server)
        assert "did not reload" in server.setup("--apply", status=1)
        assert contents(server) == before


def test_a_taken_port_is_refused(own):
    with own(SIMPLE).running() as server:
        assert "is taken" in server.setup("--apply", "--removal-port", server.port, status=1)


def stopped(own, http):
    server = own(http)
    nginx_command(server.folder, server.http)
    return server


def test_a_fleets_edge_gets_the_zones_for_video_and_their_sizes(own):
    server = stopped(
        own,
        """{zone} map_hash_max_size 2048; map $uri $z { ~mp4$ big; default video; }
        proxy_cache_path {folder}/big keys_zone=big:1536k max_size=2G inactive=1w2d;
        proxy_cache_path {folder}/api keys_zone=api:1m;
        server { {listen} proxy_cache_min_uses 2;
            location /vod/ { proxy_cache $z; proxy_pass {origin}; }
            location /api/ { proxy_cache api; proxy_pass {origin}; } }""",
    )
    said = server.setup("--apply", "--brokers", "kafka:9092", "--edge", "paris")
    assert (
        "not for video: api" in said
        and "--edge-capacity paris=2168MiB --edge-min-uses paris=2" in said
    )
    server.setup("--apply")
    expected = {"cache_zone": "video:1m,big:1536k", "max_size": "120MiB,2GiB", "min_uses": 2}
    expected |= {"brokers": "kafka:9092", "edge": "paris", "send_log": True}
    assert expected.items() <= server.settings.items() and "state" not in server.settings


def test_a_log_of_any_format_shows_the_videos_and_a_zone_needs_no_size(own):
    line = """'{"t":"$time_iso8601","u":"$request_uri","s":$status}'"""
    http = f"log_format j escape=json {line}; server {{ access_log {{folder}}/j.log j; {{listen}}"
    zone = "proxy_cache_path {folder}/cache keys_zone=video:1m;"
    server = stopped(own, f"{zone} {http} location / {{ {CACHED} }} }}")
    urls = (f"/x/{video}/hd/{n}.ts" for video in "abc" for n in range(5))
    lines = (f'{{"t":"2025-01-01T00:00:00+00:00","u":"{url}","s":200}}\n' for url in urls)
    (server.folder / "j.log").write_text("".join(lines))
    said = server.setup()
    assert "3 videos seen" in said and "may fill its disk" in said and "after 10 min" in said
    server.config.write_text(server.config.read_text().replace(server.settings["max_size"], "7MiB"))
    server.setup()
    assert server.settings["capacity"] == "7MiB"


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("proxy_cache_key $uri$cookie_session;", "with $cookie_session in proxy_cache_key"),
        ("proxy_cache_key $arg_id;", "its key has no path"),
        ("slice 1m;", "add $slice_range"),
        ("proxy_cache_key $uri$http_range;", "the whole file again for each range"),
        ("proxy_buffering off;", "caches nothing"),
    ],
)
def test_what_would_save_nothing_is_named(own, lines, said):
    assert re.search(f"FIX .*{re.escape(said)}", stopped(own, lines + SIMPLE).setup())


def test_a_shared_file_is_edited_once_or_else_named(own):
    servers = "server { {listen} access_log {folder}/%s.log; include cache.conf; }" * 2
    server = stopped(own, "{zone}" + servers % ("a", "a"))
    (shared := server.folder / "cache.conf").write_text(server.filled(f"location / {{ {CACHED} }}"))
    server.setup("--apply")
    assert shared.read_text().count("a.log") == 1
    server.conf.write_text(server.conf.read_text().replace("a.log", "b.log", 1))
    assert "one edit cannot serve them all" in server.setup()


@pytest.mark.parametrize(
    ("http", "said"),
    [
        ("server { location / { root /srv; } }", "no cache to drive"),
        (SIMPLE.replace("{zone}", ""), "no proxy_cache_path has the keys_zone 'video'"),
        (f"log_format hrs_requests $uri; {SIMPLE}", "has the lines that `hrs edge` printed"),
        (f"include gone.conf; {SIMPLE}", "there is no file"),
    ],
)
def test_what_cannot_be_set_up_is_refused_and_nothing_is_written(own, http, said):
    server = stopped(own, http)
    assert said in server.setup("--apply", status=1) and not server.config.parent.exists()


def test_under_selinux_it_says_what_to_allow(own, monkeypatch):
    server = stopped(own, SIMPLE)
    monkeypatch.setattr(host, "SELINUX", server.folder / "enforce")
    assert "SELinux" not in server.setup()
    host.SELINUX.write_text("1")
    assert f"semanage port -a -t http_port_t -p tcp {server.removal_port}" in server.setup()


def test_the_service_is_told_its_user_and_folders(own, monkeypatch):
    server = stopped(own, SIMPLE)
    root = server.folder
    places = host.Places(root / "hrs", root / "log/a.log", root / "lib", units=root / "units")
    monkeypatch.setattr(host.Places, "under", lambda _: places)
    assert "systemctl enable --now hrs\n" in server.setup("--apply")
    drop_in = Path(root, "units/hrs.service.d/setup.conf")
    assert f'ReadWritePaths="-{root}/cache" "-{root}/cache-agent"' in drop_in.read_text()
    assert (root / "lib").stat().st_uid == (root / "cache").stat().st_uid
    server.setup("--undo")
    assert not drop_in.exists()
