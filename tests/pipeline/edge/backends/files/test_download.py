import threading

import pytest

from pipeline.edge.backends.files.download import Download
from pipeline.edge.backends.files.folders import StoreFolders
from pipeline.edge.backends.files.layout import UrlLayout
from pipeline.edge.backends.files.store import FileStore
from pipeline.edge.backends.origin import Origin
from tests.support.edge import VIDEO_PATHS, eventually
from tests.support.origin import File, OriginServer

INDEX = "/hls/v/index.m3u8"


@pytest.fixture
def store(tmp_path):
    (folders := StoreFolders(tmp_path)).prepare("A", None)
    (store := FileStore(folders)).admit("v")
    yield store
    assert not list(folders.temp.iterdir())


def download(store, origin, limit=10**9):
    Download(
        "v", Origin.parse(origin.url, ""), UrlLayout(VIDEO_PATHS.split(",")), store, limit
    ).run()


def held(store):
    top = store.folders.cache / "v"
    return {f"/{p.relative_to(top)}": p.read_bytes() for p in top.rglob("*") if p.is_file()}


def media(*segments):
    return "".join(
        ["#EXTM3U\n", *(f"#EXTINF:4,\n{s}\n" for s in segments), "#EXT-X-ENDLIST"]
    ).encode()


def test_every_file_of_a_master_playlist_is_fetched_once(store, origin, caplog):
    origin.files = {
        INDEX: b'\xef\xbb\xbf#EXTM3U\r\n#EXT-X-MEDIA:TYPE=AUDIO,URI="sound.m3u8"\r\n# a note\r\n'
        b'#EXT-X-DEFINE:NAME="codec",VALUE="aac"\r\n'
        b"#EXT-X-STREAM-INF:BANDWIDTH=1\r\nlow/list\r\n#EXT-X-STREAM-INF:BANDWIDTH=2\r\nindex.m3u8",
        "/hls/v/sound.m3u8": media("/hls/v/1.{$codec}", f"{origin.url}/hls/v/2.aac#t=1").replace(
            b"U\n", b'U\n#EXT-X-DEFINE:IMPORT="codec"\n'
        ),
        "/hls/v/low/list": media("é 1.m4s", "../all.m4s", "../all.m4s")
        + b'\n#EXT-X-MAP:URI="i.mp4"',
        **{f"/hls/v/{name}": name.encode() for name in ("1.aac", "2.aac", "all.m4s", "low/i.mp4")},
        "/hls/v/low/%C3%A9%201.m4s": File(b"x", framing="chunked"),
    }
    download(store, origin)
    assert held(store) == origin.files | {"/hls/v/low/%C3%A9%201.m4s": b"x"}
    assert sorted(origin.asked) == sorted([*origin.files, "/files/v.mp4"])
    assert not caplog.records


def test_playlists_and_redirects_lead_nowhere_else(store, origin, caplog, monkeypatch):
    with OriginServer() as other:
        monkeypatch.setenv("http_proxy", other.url)
        place = other.url.removeprefix("http://")
        playlist = media(
            f"{other.url}/hls/v/1.ts",
            f"//{place}/hls/v/1.ts",
            f"{origin.url}@{place}/hls/v/1.ts",
            f"file://{store.folders.root}/hrs-edge.json",
            "../w/1.ts",
            "../../../../private",
            "%2E%2E/w/1.ts",
            "..%2Fw%2F1.ts",
            "..\\w\\1.ts",
            "1.ts?token=1",
            "moved.ts",
            "good.ts",
        )
        moved = File(status=302, headers={"Location": f"{other.url}/hls/v/1.ts"})
        origin.files = {INDEX: playlist, "/hls/v/moved.ts": moved, "/hls/v/good.ts": b"good"}
        download(store, origin)
    assert not other.asked
    assert set(origin.asked) == {"/files/v.mp4", *origin.files}
    assert held(store) == {INDEX: playlist, "/hls/v/good.ts": b"good"}
    assert "left out 11" in caplog.text


@pytest.mark.parametrize(
    "fault",
    [File(b"x" * 99, cut=True), File(b"x" * 99, framing="chunked", cut=True), File(status=503)],
)
def test_a_failure_leaves_no_part_and_the_next_attempt_resumes(store, origin, fault):
    origin.files = {INDEX: media("1.ts", "2.ts"), "/hls/v/1.ts": b"one", "/hls/v/2.ts": fault}
    with pytest.raises(ConnectionError):
        download(store, origin)
    assert set(held(store)) == {INDEX, "/hls/v/1.ts"}
    origin.files["/hls/v/2.ts"] = b"two"
    download(store, origin)
    assert held(store) == origin.files and origin.asked.count("/hls/v/1.ts") == 1


@pytest.mark.parametrize(
    ("file", "reason"),
    [
        (File(status=404), "answered 404"),
        (File(b"x", framing="close"), "has no length"),
        (File(b"x", headers={"Cache-Control": "no-store"}), "Cache-Control"),
        (File(b"#EXTM3U\n#EXTINF:4,\n1.ts\n"), "live playlist"),
        (File(b"x" * 1001), "--download-limit"),
        (File(b"x" * 1001, framing="chunked"), "--download-limit"),
    ],
)
def test_what_cannot_be_kept_is_logging_errors(store, origin, caplog, file, reason):
    origin.files[INDEX] = file
    download(store, origin, limit=1000)
    assert not held(store) and reason in caplog.text


def test_an_evict_during_a_download_leaves_nothing(store, origin):
    origin.files["/files/v.mp4"] = File(b"x" * 99, gate=(gate := threading.Event()))
    (thread := threading.Thread(target=download, args=[store, origin])).start()
    eventually(lambda: origin.asked)
    store.evict("v")
    gate.set()
    thread.join()
    assert not store.on_disk()


def test_a_file_keeps_the_origins_time(store, origin):
    origin.files["/files/v.mp4"] = File(
        b"x", headers={"Last-Modified": "Thu, 01 Jan 1970 01:00:00 GMT"}
    )
    download(store, origin)
    assert store.file("v", "/files/v.mp4").stat().st_mtime == 3600
