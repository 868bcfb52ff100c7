import pytest

from pipeline.setup.layout import entry_templates, find_layout
from pipeline.urls.video_paths import VideoPaths


@pytest.mark.parametrize(
    ("path", "video"),
    [
        ("/vod/a/720p/seg-1.ts", "a"),
        ("/vod/a/master.m3u8", "a"),
        ("/tv/SHOW/s01/e01/hls/720p/seg-1.ts", "SHOW/s01/e01"),
        ("/live/my-news-5.ts", "my-news"),
        ("/live/my-news.m3u8", "my-news"),
        ("/dash/a/video/seg_17.mp4", "a"),
        ("/own/a/init.mp4", "a"),
        ("/files/2024/segway_720p.mp4", "2024/segway"),
        ("/vod/a/poster.jpg", None),
        ("/api/list", None),
    ],
)
def test_the_usual_layouts_are_read_with_no_sample(path, video):
    pattern = find_layout([[]], ["/own/"], is_sliced=False).video_pattern
    assert VideoPaths((), pattern).video_of(path) == video


def test_a_prefetch_starts_at_the_topmost_playlist_or_at_a_file():
    pattern = find_layout([], [], is_sliced=False).video_pattern
    paths = ["/tv/s/e1/720p/index.m3u8", "/tv/s/e1/720p/1.ts", "/files/a.mp4"]
    assert entry_templates(pattern, paths)[1] == "/tv/{video}/{video}/720p/index.m3u8"
    assert entry_templates(pattern, [*paths, "/tv/s/e2/main.m3u8"]) == [
        "/files/{video}.mp4",
        "/tv/{video}/{video}/main.m3u8",
    ]
