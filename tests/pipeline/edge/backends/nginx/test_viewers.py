"""Viewers fare as under a plain proxy_cache, on a first miss and after the agent has removed it."""

import os
import re
import shutil
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from pipeline.edge.prefetch.playlists import PLAYLISTS
from pipeline.kafka.settings import KafkaSettings
from tests.support.driven import Driven
from tests.support.edge import eventually
from tests.support.kafka_server import free_port
from tests.support.media import StaticOrigin, play
from tests.support.nginx import open_folder, request
from tests.support.origin import File, OriginServer

MIB = 1 << 20
FOR_AN_HOUR = {"Cache-Control": "max-age=3600"}
FILM = os.urandom(10 * MIB)
PLAIN = """
proxy_cache_path {folder}/plain keys_zone=plain:1m;
server {{
    listen 127.0.0.1:{port};
    location / {{
        slice 1m;
        proxy_cache plain;
        proxy_cache_lock on;
        proxy_cache_key $uri$slice_range;
        proxy_cache_valid 200 206 1h;
        proxy_set_header Range $slice_range;
        proxy_pass http://127.0.0.1:{origin};
    }}
}}
"""
RULES = r"""
location ~ /slow { limit_rate 4m; }
location ~ /brief { expires 1s; }
location ~ /shared { add_header Cache-Control s-maxage=1; }
location ~ /dated { add_header Expires "Thu, 01 Jan 2015 00:00:00 GMT"; }
location ~ /moved { if ($cookie_member = "") { return 302 /sign-in; } }
location ~ /hidden { if ($cookie_member = "") { return 404; } }
"""


class Viewer:
    """Asks one of the two caches for the files of one video."""

    def __init__(self, port, root, video):
        self.port, self.path, self.folder = port, f"/vod/x/{video}/", root / "vod/x" / video

    def put(self, name, body, date=1_600_000_000):
        (self.folder / name).write_bytes(body)
        os.utime(self.folder / name, (date, date))

    def ask(self, name, **headers):
        with request(self.port, self.path + name, **headers) as response:
            response.body = response.read()
            return response


def cors(viewer, media):
    viewer.put("1.ts", b"x" * 1000)
    for page in ["https://a.test", "https://b.test"] * 2:
        assert viewer.ask("1.ts", Origin=page).headers.get_all("Access-Control-Allow-Origin") == [
            page
        ]
    return 2000


def single_file_hls(viewer, media):
    shutil.copytree(media / "vod/2024/single", viewer.folder, dirs_exist_ok=True)
    for _ in range(3):
        assert len(play(f"http://127.0.0.1:{viewer.port}{viewer.path}index.m3u8")) == 40
    return (viewer.folder / "index.m4s").stat().st_size


def single_file_dash(viewer, media):
    shutil.copytree(media / "dash/joined", viewer.folder, dirs_exist_ok=True)
    for rendition in viewer.ask("index.mpd").body.decode().split("<BaseURL>")[1:] * 3:
        name, spans = (
            rendition.partition("<")[0],
            re.findall(r'(?:mediaR|\br)ange="(.*?)"', rendition),
        )
        pieces = [viewer.ask(name, Range=f"bytes={span}").body for span in spans]
        assert len(pieces) > 4 and (viewer.folder / name).read_bytes().startswith(b"".join(pieces))
    return sum(file.stat().st_size for file in viewer.folder.glob("*.mp4"))


def twenty_viewers_at_once(viewer, media):
    viewer.put("slow.mp4", film := FILM[: MIB + 1000])
    with ThreadPoolExecutor(20) as pool:
        assert all(pool.map(lambda _: viewer.ask("slow.mp4").body == film, range(20)))
    return len(film)


def index_at_the_end(viewer, media):
    viewer.put("a.mp4", FILM)
    with request(viewer.port, viewer.path + "a.mp4", Range="bytes=0-") as response:
        assert response.read(1000) == FILM[:1000]
    time.sleep(0.1)  # the slice that was under way
    for start in (len(FILM) - 5000, 48):
        assert viewer.ask("a.mp4", Range=f"bytes={start}-").body == FILM[start:]
    return len(FILM)


def a_tenth(viewer, media):
    viewer.put("a.mp4", FILM)
    assert viewer.ask("a.mp4", Range=f"bytes=0-{MIB - 1}").body == FILM[:MIB]
    return MIB


def tokens_and_cmcd(viewer, media):
    viewer.put("1.ts", b"x" * 1000)
    for query in ("token=1", "token=2", "CMCD=bl%3D21300"):
        assert viewer.ask(f"1.ts?{query}").body == b"x" * 1000
    return 1000


def signed_in(viewer, media):
    for name, refusal in [("moved.ts", 302), ("hidden.ts", 404)]:
        viewer.put(name, b"for members")
        assert viewer.ask(name).status == refusal
        assert viewer.ask(name, Cookie="member=1").body == b"for members"


def replaced_deleted_and_live(viewer, media):
    names = ("brief.mp4", "shared.m3u8", "dated.m3u8")
    for name in (*names, "brief.ts"):
        viewer.put(name, b"old")
        assert viewer.ask(name).body == b"old"
        viewer.put(name, b"new", date=1_700_000_000)
    (viewer.folder / "brief.ts").unlink()
    eventually(lambda: {viewer.ask(name).body for name in names} == {b"new"}, 4)
    eventually(lambda: viewer.ask("brief.ts").status == 404, 4)


def validators(viewer, media):
    viewer.put("a.mp4", FILM[:5000])
    etag = viewer.ask("a.mp4").getheader("ETag")
    assert etag == f'"{1_600_000_000:x}-{5000:x}"'
    assert viewer.ask("a.mp4", If_None_Match=etag).status == 304
    rest = viewer.ask("a.mp4", If_Range=etag, Range="bytes=100-")
    assert (rest.status, rest.body) == (206, FILM[100:5000])
    return 5000


@pytest.fixture(scope="module")
def caches(broker, media):
    kafka = KafkaSettings(brokers=broker, topic_prefix=f"test-{uuid.uuid4().hex[:12]}")
    plain, own_origin, plain_origin = free_port(), free_port(), free_port()
    with open_folder() as folder:
        origin = StaticOrigin(folder, folder / "origin.log", [own_origin, plain_origin], RULES)
        edge = Driven(folder, kafka, origin=f"http://127.0.0.1:{own_origin}", ignore_query=True)
        beside = origin.config + PLAIN.format(folder=folder, port=plain, origin=plain_origin)
        with edge.nginx(beside=beside), edge.agent():
            yield edge, origin, {edge.port: own_origin, plain: plain_origin}
        assert not edge.errors()


@pytest.mark.parametrize(
    "case",
    [
        *(cors, single_file_hls, single_file_dash, twenty_viewers_at_once, index_at_the_end),
        *(a_tenth, tokens_and_cmcd, signed_in, replaced_deleted_and_live, validators),
    ],
)
def test_viewers_and_the_origin_fare_as_under_a_plain_proxy_cache(caches, media, case):
    edge, origin, origins = caches
    (edge.folder / "vod/x" / (video := case.__name__)).mkdir(parents=True)

    def media_bytes(port):
        sent = origin.sent(origins[port]).items()
        return sum(size for url, size in sent if video in url and not url.endswith(PLAYLISTS))

    def cost(port):
        before, expected = media_bytes(port), case(Viewer(port, edge.folder, video), media)
        if expected:
            eventually(lambda: media_bytes(port) - before >= expected)
            assert media_bytes(port) - before == expected
        return media_bytes(port) - before

    [plain] = origins.keys() - {edge.port}
    plain_cost = cost(plain)
    for _ in range(2):
        edge.obey(admit=[video])
        assert cost(edge.port) == plain_cost
        edge.decide(evict=[video])
        edge.holds()


@pytest.mark.parametrize("slice_size", ["whole", "1MiB"])
def test_ignore_query_keeps_the_parameters_that_choose_the_answer(slice_size):
    segment, playlist = "/vod/x/a/1.ts", "/vod/x/a/index.m3u8"
    # Each of these has its own answer, which the targets after it share.
    sharing = {
        segment: [f"{segment}?token=1", f"{segment}?bitrate=1&rates=2"],
        f"{segment}?rate=1": [f"{segment}?token=2&rate=1", f"{segment}?rate=1&token=3"],
        f"{segment}?rate=2": [],
        f"{segment}?rate=1&rate=2": [f"{segment}?token=4&rate=1&rate=2"],
        f"{segment}?rate=1&a.b[]=x": [f"{segment}?a.b[]=x&token=5&rate=1"],
        f"{playlist}?_HLS_msn=7": [f"{playlist}?_HLS_msn=7&token=6"],
        f"{playlist}?_HLS_msn=8": [],
        f"{playlist}?_HLS_msn=8&_HLS_part=1": [],
    }
    files = {target: File(target.encode(), headers=FOR_AN_HOUR) for target in sharing}
    with open_folder() as folder, OriginServer(files) as origin:
        query = {"ignore_query": True, "part_query": ("rate", "a.b[]", 'odd"; name')}
        edge = Driven(folder, None, origin=origin.url, slice_size=slice_size, **query)
        with edge.nginx():
            for first, others in sharing.items():
                for target in (first, *others):
                    assert edge.get(target) == (200, first.encode())
            assert origin.asked == list(sharing)
            parser, keys = edge.site().keys, edge.keys()
    parts = {parser.read(key.encode())[1].removesuffix("@0") for key in keys}
    assert {"1.ts", "1.ts?rate=1", "1.ts?rate=2", "1.ts?a.b[]=x&rate=1"} <= parts
