"""Prefetching, through real nginx, of streams that ffmpeg made."""

import shutil

import pytest

from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.request_profile import RequestProfile
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.agent.warming import CacheWarmer
from pipeline.urls.video_paths import VideoPaths
from tests.support.driven import VIDEO_PATHS, Driven
from tests.support.edge import eventually
from tests.support.kafka_server import free_port
from tests.support.media import StaticOrigin


def test_an_admit_fetches_the_start_of_what_viewers_use_as_they_ask_for_it(folder, media, kafka):
    shutil.copytree(media / "vod", folder / "vod")
    shutil.copytree(media / "vod/2024/show", folder / "vod/2024/next")
    origin = StaticOrigin(folder, folder / "origin.log", [port := free_port()])
    edge = Driven(folder, kafka, origin=f"http://127.0.0.1:{port}", downloads=1)
    wanted = ["high/init_1.mp4", "high/media0.m4s", "sound/init_2.mp4", "sound/media0.m4s"]

    def fetched():
        own = {url.partition("/2024/next/")[2]: size for url, size in origin.sent(port).items()}
        return {name: size for name, size in own.items() if name and "m3u8" not in name}

    with edge.nginx(beside=origin.config), edge.agent():
        eventually(lambda: edge.obey() or edge.health() == "ok")  # past the topic's history
        for name in ["high"] * 4 + ["low"]:
            edge.get(f"/vod/2024/show/{name}/media.m3u8", Origin="https://a.test")
        edge.obey(admit=["next"], prefetch=["next"])
        eventually(lambda: len(fetched()) == len(wanted))
        assert "/next/" not in (folder / "access.log").read_text()
        for name in wanted:
            edge.get(f"/vod/2024/next/{name}", Origin="https://a.test")
        assert fetched() == {n: (folder / "vod/2024/next" / n).stat().st_size for n in wanted}
        assert edge.metric("prefetched_bytes_total") > sum(fetched().values())


def warm(origin, video, seen=()):
    habits, status = RequestProfile(VIDEO_PATHS), AgentStatus()
    habits.learn([ServedRequest(path, 200, 1, "", 0, {}) for path in seen])
    CacheWarmer(video, str(origin.server_port), VideoPaths(VIDEO_PATHS), habits, status).run()
    return [path for path in origin.asked if path in origin.files], status


@pytest.mark.parametrize(
    ("video", "seen", "names"),
    [
        (
            "film",
            [],
            ["init-stream0", "chunk-stream0-00001", "init-stream2", "chunk-stream2-00001"],
        ),
        (
            "film",
            ["/dash/x/init-stream1.m4s"],
            ["init-stream1", "chunk-stream1-00001", "init-stream2", "chunk-stream2-00001"],
        ),
        ("joined", [], ["index-stream0"] * 2 + ["index-stream2"] * 2),
        ("single", ["/vod/2024/x/1.ts"], ["index"] * 2),
    ],
)
def test_dash_and_single_files_are_fetched_for_one_segment(origin, media, video, seen, names):
    files = {f"/{f.relative_to(media)}": f.read_bytes() for f in media.glob(f"**/{video}/*")}
    origin.files.update(files)
    asked, status = warm(origin, video, seen)
    assert [path.rpartition("/")[2].partition(".")[0] for path in asked] == ["index", *names]
    assert 0 < status.prefetched_bytes < 0.4 * sum(map(len, files.values()))


def test_only_the_sound_of_the_popular_variant_is_fetched(origin):
    master = ["#EXTM3U", '#EXT-X-DEFINE:NAME="first",VALUE="1.ts"']
    for size in ("low", "high"):
        master += [
            f'#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="{size}",DEFAULT=YES,URI="{size}-sound/i.m3u8"',
            f'#EXT-X-STREAM-INF:AUDIO="{size}"\n{size}/i.m3u8',
        ]
    media = b'#EXTM3U\n#EXT-X-DEFINE:IMPORT="first"\n#EXTINF:4,\n{$first}\n#EXT-X-ENDLIST'
    origin.files["/vod/x/a/index.m3u8"] = "\n".join(master).encode()
    for name in ("low", "high", "low-sound", "high-sound"):
        origin.files |= {f"/vod/x/a/{name}/i.m3u8": media, f"/vod/x/a/{name}/1.ts": b"x"}
    asked, _ = warm(origin, "a", ["/vod/x/b/low/i.m3u8"])
    assert [path for path in asked if path.endswith(".ts")] == [
        "/vod/x/a/low/1.ts",
        "/vod/x/a/low-sound/1.ts",
    ]


def test_of_a_long_file_only_the_first_slice_is_fetched(origin):
    origin.files["/files/a.mp4"] = bytes(3 << 20)
    assert warm(origin, "a")[1].prefetched_bytes == 1 << 20


@pytest.mark.parametrize(
    "link", ["../b/1.ts", "%2e%2e/b/1.ts", "/logo.png", "http://localhost:1/vod/x/a/1.ts", "//["]
)
def test_a_playlist_leads_to_nothing_but_its_own_video(origin, link):
    origin.files["/vod/x/a/index.m3u8"] = f"#EXTM3U\n#EXTINF:4,\n{link}\n#EXT-X-ENDLIST".encode()
    warm(origin, "a", ["/vod/x/b/1.ts"])
    assert not [path for path in origin.asked if path.endswith((".ts", ".png"))]


@pytest.mark.parametrize("video", ["absent", "..", "../b", "a\r\nb", "\ud800"])
def test_an_id_that_leads_nowhere_is_a_failure(origin, video, caplog):
    assert warm(origin, video)[1].prefetch_failures == 1 and "cannot prefetch" in caplog.text
    assert all("absent" in path or "%" in path for path in origin.asked)
