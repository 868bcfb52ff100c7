"""On a real nginx, the parts that the job reads from the log are those of the cache's files."""

import json
import time

import pytest

from pipeline.common.settings import load
from pipeline.edge.backends import site_of
from pipeline.edge.settings import EdgeSettings
from pipeline.messages.requests import encode
from pipeline.tailing.tail import LogTailer
from pipeline.traces.settings import TraceSettings
from tests.support.driven import keys_in
from tests.support.edge import eventually

SLICED = "slice 16k; proxy_set_header Range $slice_range;"
PASS = "proxy_cache video; proxy_pass {origin}"
VOD = [f"/vod/{v}/{r}/seg-{n}.ts" for v in "ab" for r in ("360p", "720p") for n in (1, 2, 3)]
FILES = ["/files/c.mp4", "/files/d.mp4"]
SHOWS = [f"/tv/{s}/s01/e0{e}/720p/seg-{n}.ts" for s in "AB" for e in (1, 2) for n in (1, 2, 3)]
RATES = [f"{path}?rate={rate}&user={n}" for n, path in enumerate(VOD) for rate in (1, 2)]
CASES = {
    "the default key": (f"location / {{ {PASS}; }}", [*VOD, "/vod/caf%C3%A9%20x/720p/seg-1.ts"], 3),
    "an origin with a prefix": (f"location /vod/ {{ {PASS}/bucket/x/; }}", VOD, 2),
    "shows": (f"location /tv/ {{ {PASS}; proxy_cache_key $host$uri; }}", SHOWS, 4),
    "whole and sliced": (
        f"""proxy_cache_key $uri$is_args$args$slice_range;
        location / {{ {PASS}; location ~ \\.mp4$ {{ {SLICED} proxy_pass {{origin}}; }} }}""",
        VOD + FILES,
        4,
    ),
    "glued arguments": (f"location / {{ {PASS}; proxy_cache_key $uri$args; }}", RATES[:4], 1),
    "one argument": (f"location / {{ {PASS}; proxy_cache_key $uri$arg_rate; }}", RATES, 2),
    "a live name": (
        f"location /live/ {{ {PASS}; }}",
        [f"/live/{name}-{n}.ts" for name in ("news", "my-sport") for n in (4, 5, 6)],
        2,
    ),
    "sliced segments": (
        f'location / {{ {PASS}; {SLICED} proxy_cache_key "$uri|$slice_range"; }}',
        [f"/dash/{v}/seg_{n}.mp4" for v in "ab" for n in (16, 17, 18)],
        2,
    ),
    "a token that is rewritten away": (
        f"location /t/ {{ rewrite ^/t/\\w+(/.*) $1 break; {PASS}; }}",
        [f"/t/secret{n}{path}" for n, path in enumerate(VOD + VOD)],
        2,
    ),
    "an origin in a variable": (
        "location / { set $to {origin}; proxy_cache video; proxy_pass $to; }",
        VOD,
        2,
    ),
    "a path in a variable": (
        f"location / {{ set $to /bucket$uri; {PASS}$to; }}",
        VOD,
        2,
    ),
    "a capture": (
        rf"location ~ ^/vod/(.+\.ts)$ {{ {PASS}/bucket/$1; add_header A $other; }}",
        VOD,
        2,
    ),
    "a named location": (
        f"location / {{ try_files /none @origin; }} location @origin {{ {PASS}; }}",
        VOD,
        2,
    ),
    "a key of its own making": (
        f'location / {{ set $k "v2:$scheme://$host$uri"; {PASS}; proxy_cache_key $k; }}',
        RATES,
        2,
    ),
}


def parts_in_log(server):
    """Return each part's bytes, by the way of the job's requests."""
    site = site_of(load(EdgeSettings, {}, server.config), load(TraceSettings, {}, server.config))
    tailer = LogTailer(server.log, site.trace)
    requests = [json.loads(value) for batch in tailer.poll() for value in encode(batch, True)]
    tailer.close()
    files = {site.keys.read(key.encode())[:2] for key in keys_in(server.folder / "cache")}
    return requests, files


def name_of(request):
    if "rendition" not in request:
        return request["part"]
    before, _, after = request["rendition"].rpartition("*")
    return f"{before}{request.get('position', 0)}{after}"


def play(server, targets, **headers):
    before = server.log.read_text().count("\n") if server.log.exists() else None
    for target in targets:
        server.get(target, **headers)
    if before is not None:
        eventually(lambda: server.log.read_text().count("\n") == before + len(targets))


@pytest.mark.parametrize(
    ("case", "has_history"),
    [(case, True) for case in CASES] + [(case, False) for case in list(CASES)[:4]],
)
def test_requests_and_files_are_the_same_parts(own, case, has_history):
    lines, targets, videos = CASES[case]
    http = "map $host $other { ~^(.) $1; }"
    http += f"{{zone}} server {{ {{listen}} access_log {{folder}}/own.log; {lines} }}"
    with own(http).running() as server:
        play(server, targets * has_history)
        assert "FIX" not in server.setup("--apply")
        play(server, targets * 2)
        requests, files = parts_in_log(server)
        assert {(request["video"], name_of(request)) for request in requests} == files
        assert len(files) == len(keys_in(server.folder / "cache"))
        assert len({video for video, _ in files}) == videos
        assert "ok   keys" in server.hrs("check")


def test_a_second_run_learns_an_unusual_layout_from_our_own_log(own):
    targets = [f"/vod/360p/{n}/{v}.ts" for v in ("film", "show", "clip") for n in range(8)]
    with own(f"{{zone}} server {{ {{listen}} location /vod/ {{ {PASS}; }} }}").running() as server:
        assert "the usual layouts are assumed" in server.setup("--apply")
        play(server, targets)
        assert "3 videos seen" in server.setup("--apply")
        requests, files = parts_in_log(server)
        assert {(request["video"], name_of(request)) for request in requests} == files
        assert {request.get("position", 0) for request in requests} == {*range(8)}
        assert "All is set up already" in server.setup("--apply")


def test_a_key_with_the_viewers_range_names_each_range(own):
    lines = "proxy_cache_key $uri$http_range; proxy_set_header Range $http_range;"
    with own(
        f"{{zone}} server {{ {{listen}} location / {{ {PASS}; {lines} }} }}"
    ).running() as server:
        server.setup("--apply")
        for span in ("0-999", "1000-2999", "3000-", "0-999"):
            play(server, FILES[:1], Range=f"bytes={span}")
        requests, files = parts_in_log(server)
        assert [request["bytes"] for request in requests] == [1000, 2000, 37_000, 1000]
        assert {(request["video"], name_of(request)) for request in requests} == files
        assert "ok   keys" in server.hrs("check")


def test_misses_that_min_uses_keeps_out_are_nothing_to_fix(own):
    lines = f"location / {{ {PASS}; proxy_cache_min_uses 3; }}"
    with own(f"{{zone}} server {{ {{listen}} {lines} }}").running() as server:
        server.setup("--apply")
        play(server, VOD + VOD[:1] * 3)
        assert server.settings["min_uses"] == 3
        assert "ok   keys" in server.hrs("check")


@pytest.mark.parametrize(
    ("key", "target", "said"),
    [
        ("$request_uri", "{path}?u={n}", "each value of the parameter 'u'"),
        ("$uri$arg_u", "{path}?u={n}", "each value of what follows the path"),
        ("$arg_u$uri", "{path}?u={n}", "is stored under 10 keys"),
        ("$uri", "/t/{n:012x}{path}", "hold a token"),
    ],
)
def test_a_token_in_the_key_is_named(own, key, target, said):
    lines = f"location / {{ {PASS}; proxy_cache_key {key}; }}"
    with own(f"{{zone}} server {{ {{listen}} {lines} }}").running() as server:
        server.setup("--apply")
        paths = [f"/vod/{video}/720p/seg-1.ts" for video in ("first", "second", "third")]
        play(server, [target.format(path=p, n=n * 7919) for n in range(10) for p in paths])
        assert said in server.hrs("check", status=1)


def test_a_check_leaves_the_agents_folder_as_it_was(own):
    with own(f"{{zone}} server {{ {{listen}} location / {{ {PASS}; }} }}").running() as server:
        server.setup("--apply")
        (token := server.folder / "cache-agent/token-of-a-running-agent").touch()
        assert "ok   nginx" in server.hrs("check")
        assert list(token.parent.iterdir()) == [token]


def test_two_videos_that_are_read_as_one_are_named(own):
    with own(f"{{zone}} server {{ {{listen}} location / {{ {PASS}; }} }}").running() as server:
        server.setup("--apply")
        play(server, SHOWS)
        said = server.hrs("check", "--video-pattern", "^/tv/[^/]+/[^/]+/([^/]+)/", status=1)
        assert "/tv/A/s01/e0" in said and "are both read as '720p/seg-" in said


def test_a_server_that_does_not_write_our_log_is_named(own):
    second = f"server {{ {{listen}} server_name b; location / {{ {PASS}; }} }}"
    with own(f"{{zone}} server {{ {{listen}} location / {{ {PASS}; }} }}").running() as server:
        server.setup("--apply")
        text = server.conf.read_text().rstrip().removesuffix("}")
        server.conf.write_text(f"{text}{server.filled(second)}\n}}\n")
        assert "does not write our log" in server.hrs("check", status=1)
        server.setup("--apply")
        server.hrs("check")


def test_files_that_no_logged_request_stored_are_named(own, monkeypatch):
    with own(f"{{zone}} server {{ {{listen}} location / {{ {PASS}; }} }}").running() as server:
        server.setup("--apply")
        play(server, [f"/vod/{n}/720p/seg-1.ts" for n in range(30)])
        first = server.log.read_text().splitlines(keepends=True)[0]
        server.log.write_text(first.replace(time.strftime("/%Y:"), "/2020:"))
        monkeypatch.setattr("pipeline.edge.backends.nginx.key_checks.SETTLED_SECONDS", 0)
        assert "29 of 30 files that were stored lately" in server.hrs("check", status=1)
