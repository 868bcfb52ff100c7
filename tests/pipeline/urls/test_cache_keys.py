import pytest

from pipeline.errors import HrsError
from pipeline.urls.cache_keys import KeyParser, split_key
from pipeline.urls.part_names import PartNamer
from pipeline.urls.video_paths import VideoPaths, path_of, pattern_of


@pytest.mark.parametrize(
    ("key", "target", "first_byte"),
    [
        ("http://origin:80/vod/a/1.ts?x=1", "/vod/a/1.ts?x=1", None),  # the default
        ("/vod/a/1.tsrate=5&acl=/vod/*", "/vod/a/1.ts?rate=5&acl=/vod/*", None),  # $uri$args
        ("/vod/a/1.ts800", "/vod/a/1.ts?800", None),  # $uri$arg_rate
        ("/vod/a/1.tshttps://site.test", "/vod/a/1.ts?https://site.test", None),  # $http_origin
        ("/f/a.mp4bytes=100-", "/f/a.mp4", 100),  # $uri$http_range
        ("/f/a.mp4bytes=-500", "/f/a.mp4?bytes=-500", None),
        ("/f/a.mp4?bytes=1-2:bytes=1024-2047", "/f/a.mp4?bytes=1-2", 1024),
        ("bytes=0-9|cdn.test/f/a.mp4", "/f/a.mp4", 0),
        ("/hls/a.mp4/seg-1.ts", "/hls/a.mp4/seg-1.ts", None),
        ("/hls/a.mp4/Manifest|gzip", "/hls/a.mp4/Manifest?gzip", None),
        ("/my.movie/a.mp4.m3u8 ", "/my.movie/a.mp4.m3u8", None),
        ('/café "1"/1.ts', "/caf%C3%A9%20%221%22/1.ts", None),
        ("0a1b2c", "", None),
    ],
)
def test_a_key_is_split_at_the_end_of_its_path(key, target, first_byte):
    assert split_key(key) == (target, first_byte)


def test_all_that_follows_the_path_can_name_the_part():
    keys = KeyParser(VideoPaths((), "^/vod/([^/]+)/"), namer=PartNamer(["*"]))
    assert keys.read(b"/vod/a%20b/1.tsz=1&a=2 bytes=8-9")[:2] == ("a b", "1.ts?a=2&z=1@8")
    assert keys.read(b"/other/a/1.ts")[0] is None


def test_an_id_may_have_several_folders_but_not_in_the_files_store():
    template = "/tv/{video}/{video}/{video}/index.m3u8"
    keys = KeyParser(VideoPaths([template]))
    assert keys.read(b"/tv/SHOW/s01/e01/720p/seg-1.ts")[:2] == ("SHOW/s01/e01", "720p/seg-1.ts")
    assert path_of(template, "a b/s/e") == "/tv/a%20b/s/e/index.m3u8"
    assert path_of(template, "a") is None
    for nested in (template, "/live/{video}-*.ts"):
        with pytest.raises(HrsError, match="needs --store proxy-cache"):
            pattern_of(nested)
