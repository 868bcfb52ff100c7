"""The printed configuration, in real nginx, with no agent at work."""

import contextlib
import http.client
import os
import ssl
import subprocess
import threading
import time
import uuid

import pytest

from pipeline.edge.backends.files.download import Download
from pipeline.edge.backends.files.folders import StoreFolders
from pipeline.edge.backends.files.layout import UrlLayout
from pipeline.edge.backends.files.store import FileStore
from pipeline.edge.backends.origin import Origin
from tests.support.edge import VIDEO_PATHS, Edge, eventually
from tests.support.nginx import NGINX, open_folder, request
from tests.support.origin import File, OriginServer

pytestmark = pytest.mark.skipif(not NGINX, reason="nginx is not installed")

BODY = os.urandom(300_000)
A = "/files/a.mp4"


@contextlib.contextmanager
def leased(edge):
    for slot in range(now := int(time.time() // 10), now + 60):
        (edge.root / "lease" / str(slot)).touch()
    with edge.nginx():
        yield edge


@pytest.fixture(scope="module")
def shared():
    with (
        OriginServer() as origin,
        open_folder() as folder,
        leased(Edge(folder, origin.url)) as edge,
    ):
        yield edge, origin
        assert "[crit]" not in (folder / "error.log").read_text()


@pytest.fixture
def origin(shared):
    shared[1].files.clear()
    shared[1].asked.clear()
    return shared[1]


@pytest.fixture
def edge(shared):
    edge = shared[0]
    for part in ("cache", "holding"):
        for name in edge.files(part):
            (edge.root / part / name).unlink()
    return edge


def stored(edge):
    return edge.files("holding") - {".discarded"}


def test_a_miss_is_held_and_an_admit_makes_it_a_hit(edge, origin):
    origin.files[A] = BODY
    assert edge.get(A) == (200, BODY, "origin")
    assert edge.get(A) == (200, BODY, "holding")
    assert FileStore(StoreFolders(edge.root)).admit("a")
    assert edge.get(A) == (200, BODY, "cache")
    assert origin.asked == [A]


def test_ranges_of_a_cached_file(edge, origin):
    origin.files[A] = BODY
    edge.get(A)
    FileStore(StoreFolders(edge.root)).admit("a")
    assert edge.get(A, Range="bytes=1000-1999") == (206, BODY[1000:2000], "cache")
    assert edge.get(A, Range="bytes=-5") == (206, BODY[-5:], "cache")
    assert edge.get(A, Range="bytes=999999-")[0] == 416
    with request(edge.port, A, "HEAD") as response:
        assert response.getheader("Content-Type") == "video/mp4"


def test_the_open_range_that_players_start_with_stores_the_whole_file(edge, origin):
    origin.files[A] = BODY
    assert edge.get(A, Range="bytes=0-") == (206, BODY, "origin")
    assert (edge.root / "holding/a/files/a.mp4").read_bytes() == BODY


@pytest.mark.parametrize(
    ("span", "part"), [("0-1", BODY[:2]), ("7-", BODY[7:])], ids=["head", "tail"]
)
def test_any_other_range_of_a_miss_leaves_no_file(edge, origin, span, part):
    origin.files[A] = BODY
    assert edge.get(A, Range=f"bytes={span}") == (206, part, "relay")
    assert not edge.files("holding") and not edge.files("temp")


def test_head_stores_nothing(edge, origin):
    origin.files[A] = File(BODY, framing="chunked")
    assert edge.get(A, "HEAD") == (200, b"", "relay")
    assert not stored(edge)


@pytest.mark.parametrize("framing", ["length", "chunked", "close"])
def test_a_response_that_is_cut_short_is_not_stored(edge, origin, framing):
    origin.files[A] = File(BODY, framing=framing, cut=True)
    with contextlib.suppress(http.client.IncompleteRead):
        edge.get(A)
    eventually(lambda: not edge.files("temp"))
    assert origin.asked == [A] and not stored(edge)


@pytest.mark.parametrize(
    "file",
    [
        File(b"oops", status=500),
        File(b"zipped", headers={"Content-Encoding": "gzip"}),
        File(b"mine", headers={"Cache-Control": "Private"}),
        File(b"live", headers={"Cache-Control": "public, max-age=2"}),
        File(b"shared", headers={"Cache-Control": "s-maxage=2"}),
    ],
    ids=lambda file: file.body.decode(),
)
def test_what_is_not_the_file_for_everyone_is_passed_on_but_not_stored(edge, origin, file):
    origin.files[A] = file
    assert edge.get(A) == (file.status, file.body, "origin")
    assert not stored(edge)


def test_a_chunked_response_with_a_long_life_is_stored(edge, origin):
    origin.files[A] = File(BODY, framing="chunked", headers={"Cache-Control": "max-age=3600"})
    edge.get(A)
    assert edge.get(A) == (200, BODY, "holding")


def test_a_playlist_is_stored_unless_its_only_lifetime_is_a_date(edge, origin):
    expires = {"Expires": "Thu, 01 Jan 2099 00:00:00 GMT"}
    origin.files[A] = origin.files["/hls/live/index.m3u8"] = File(b"x", headers=expires)
    origin.files["/hls/b/index.m3u8"] = File(
        b"x", headers=expires | {"Cache-Control": "max-age=99"}
    )
    for target in origin.files:
        edge.get(target)
    assert {name.split("/")[0] for name in stored(edge)} == {"a", "b"}


@pytest.mark.parametrize(
    ("file", "allowed"),
    [
        (File(BODY, cors=True), "{page}"),
        (File(BODY, headers={"Access-Control-Allow-Origin": "*"}), "*"),
        (File(BODY), None),
    ],
    ids=["echoed", "any", "none"],
)
def test_a_page_is_allowed_what_the_origin_allows_it_wherever_the_file_is(
    edge, origin, file, allowed
):
    path = f"/files/{(video := uuid.uuid4().hex)}.mp4"
    origin.files[path] = file

    def check(page, **headers):
        with request(edge.port, path, Origin=page, **headers) as response:
            assert response.read() in (BODY, BODY[1:])
            given = response.headers.get_all("Access-Control-Allow-Origin")
            assert given == (allowed and [allowed.format(page=page)])

    check("https://a.test", Range="bytes=1-")  # relayed
    check("https://a.test")  # a miss
    eventually(lambda: stored(edge))
    check("https://b.test")
    FileStore(StoreFolders(edge.root)).admit(video)
    check("https://a.test")
    assert len(origin.asked) == 4, "two fetches, and one question per page"


def test_a_page_still_gets_a_cached_file_that_the_origin_has_lost(edge, origin):
    origin.files["/files/lost.mp4"] = BODY
    edge.get("/files/lost.mp4")
    origin.files.clear()
    assert edge.get("/files/lost.mp4", Origin="https://a.test") == (200, BODY, "holding")


@pytest.mark.parametrize("refusal", [302, 403, 404])
@pytest.mark.parametrize("header", ["Cookie", "Authorization"])
def test_a_file_that_needs_credentials_reaches_only_those_who_have_them(
    edge, origin, header, refusal
):
    origin.files[A] = File(BODY, needs=(header, "member"), refusal=refusal)
    assert edge.get(A, **{header: "member"}) == (200, BODY, "relay")
    assert edge.get(A)[0] == refusal and not stored(edge)


def test_a_download_in_progress_is_served_to_no_one_else(edge, origin):
    origin.files[A] = File(BODY, gate=(gate := threading.Event()))
    with request(edge.port, A) as first:
        start = first.read(1000)
        assert not stored(edge)
        origin.files[A] = BODY
        assert edge.get(A) == (200, BODY, "origin")
        gate.set()
        assert start + first.read() == BODY


def test_a_viewer_who_leaves_early_leaves_a_whole_file(edge, origin):
    origin.files[A] = File(BODY, gate=(gate := threading.Event()))
    with request(edge.port, A) as response:
        response.read(1000)
    gate.set()
    eventually(lambda: stored(edge))
    assert (edge.root / "holding/a/files/a.mp4").read_bytes() == BODY


def test_an_evict_does_not_cut_a_viewer_off(edge, origin):
    origin.files[A] = large = os.urandom(30_000_000)  # more than the sockets hold
    edge.get(A)
    (store := FileStore(StoreFolders(edge.root))).admit("a")
    with request(edge.port, A) as response:
        start = response.read(1000)
        store.evict("a")
        assert not edge.files("cache")
        assert start + response.read() == large
    assert origin.asked == [A]


def test_viewers_get_the_right_file_while_it_is_admitted_and_evicted_without_rest(edge, origin):
    origin.files[A] = BODY
    store, done = FileStore(StoreFolders(edge.root)), threading.Event()

    def churn():
        while not done.is_set():
            store.admit("a")
            time.sleep(0.002)
            store.evict("a")

    errors = (log := edge.folder / "error.log").read_bytes()
    (thread := threading.Thread(target=churn)).start()
    try:
        for _ in range(400):
            with request(edge.port, A) as response:
                assert (response.status, response.read() == BODY) == (200, True)
    finally:
        done.set()
        thread.join()
        log.write_bytes(errors)  # nginx may lose a race to store a file, and says so
    assert 1 < len(origin.asked) < 400


PLAIN = [
    "/files/%E8%A7%86%E9%A2%91%201.mp4",
    "/files/a+b.mp4",
    "/files/a%2Bb.mp4",
    "/files/a%3Fb%23%25.mp4",
    "/files/$uri;[1080p]'.mp4",
    "/files/0.mp4",
    "/hls/show/720p/1.ts",
]
UNSAFE = [
    "/files/a.mp4?quality=low",
    "/files/b.mp4/../a.mp4",
    "/files/b.mp4%2F..%2Fa.mp4",
    "/files//a.mp4",
    "/files/%61.mp4",
    "/files/...mp4",
    "/files/%2E%2E.mp4",
    "/files/a%0A.mp4",
    "/files/a%5Cb.mp4",
    "/files/%e8.mp4",
    f"/files/{'x' * 300}.mp4",
    "/hls/show/",
    "/hls/show" + "/x" * 20,
    "/hls/show/../../files/a.mp4",
    "/hrs-edge.json",
    "/holding/a/files/a.mp4",
    "/",
]


def test_each_url_gets_its_own_answer_and_nginx_and_the_agent_agree_on_its_place(edge, origin):
    origin.files.update({target: target.encode() for target in [A, *PLAIN, *UNSAFE]})
    for first, second in [("origin", "relay"), ("holding", "relay")]:
        for target in [A, *PLAIN, *UNSAFE]:
            assert edge.get(target) == (200, target.encode(), second if target in UNSAFE else first)
    places = map(UrlLayout(VIDEO_PATHS.split(",")).locate, origin.files)
    assert stored(edge) == {"".join(place) for place in places if place}


def test_no_header_makes_another_url_storable(edge, origin):
    origin.files["/a/files/a.mp4"] = b"a page for any path"
    for text in ("x/", "|/x|y", " /x y/"):
        for header in ("Authorization", "Range"):
            assert edge.get("/a/files/a.mp4", **{header: text})[2] == "relay"
    assert not stored(edge)


def test_ignore_query_gives_every_query_the_plain_file(folder, origin):
    origin.files[A] = BODY
    with leased(Edge(folder, origin.url, "--ignore-query")) as edge:
        assert edge.get(A + "?session=1") == (200, BODY, "origin")
        assert edge.get(A + "?session=/../2") == (200, BODY, "holding")


def test_with_no_current_lease_nginx_serves_and_stores_nothing(folder, origin):
    origin.files[A] = BODY
    edge = Edge(folder, origin.url)
    (edge.root / "lease" / str(int(time.time() // 10) - 1)).touch()
    with edge.nginx():
        assert edge.get(A) == (200, BODY, "relay")
    assert not edge.files("holding")


def certificate(folder, name):
    key, public = folder / f"{name}.key", folder / f"{name}.pem"
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext"
    names = ["subjectAltName=DNS:localhost", "-keyout", key, "-out", public]
    subprocess.run([*command.split(), *names], check=True, capture_output=True)
    return public, key


@pytest.mark.parametrize("trusted", [True, False])
def test_nginx_and_the_agent_verify_an_https_origin(folder, trusted):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*(own := certificate(folder, "origin")))
    authority = str(own[0] if trusted else certificate(folder, "other")[0])
    with (
        OriginServer({A: BODY, "/files/b.mp4": BODY}, tls) as origin,
        leased(Edge(folder, origin.url, "--origin-ca", authority)) as edge,
    ):
        assert edge.get(A)[0] == (200 if trusted else 502)
        (store := FileStore(StoreFolders(edge.root))).admit("b")
        layout = UrlLayout(["/files/{video}.mp4"])
        with contextlib.nullcontext() if trusted else pytest.raises(ssl.SSLCertVerificationError):
            Download("b", Origin.parse(origin.url, authority), layout, store, 10**9).run()
        assert edge.cached() == ({"b"} if trusted else set())
