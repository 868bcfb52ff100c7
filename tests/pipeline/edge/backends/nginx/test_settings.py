import re

import pytest
from click.testing import CliRunner

from pipeline.cli.main import hrs
from pipeline.urls.cache_keys import KeyParser
from pipeline.urls.video_paths import VideoPaths
from tests.support.driven import Driven

KEYS = KeyParser(VideoPaths(["/files/{video}.mp4", "/vod/*/{video}/index.m3u8", "/raw/{video}"]))


@pytest.mark.parametrize(
    ("key", "video"),
    [
        (b"http://origin:80/files/a.mp4?next=/files/b.mp4", "a"),
        (b"httpsGETcdn.test/files/a.mp4bytes=0-1048575", "a"),
        (b"bytes=0-9:/files/a.mp4", "a"),
        (b"/files/a.mp4gzip", "a"),
        (b"/vod/2024/caf%C3%A9/hd/1.ts bytes=0-9", "café"),
        ("/vod/2024/café 1/1.ts".encode(), "café 1"),
        (b"/raw/a b bytes=0-9", "a b"),
        (b"/raw/a|gzip", "a"),
        (b"/files/a.mp4.jpg", None),
        (b"/other/files/a.mp4", None),
        (b"/page?/files/a.mp4", None),
        (b"", None),
    ],
)
def test_the_video_of_a_key(key, video):
    assert KEYS.read(key)[0] == video


@pytest.mark.parametrize(
    ("key", "part"),
    [
        (b"/vod/2024/a/hd/1.ts?token=1&rate=5 bytes=0-9", "hd/1.ts?rate=5@0"),
        (b"v2|https://cdn/vod/2024/a/hd/1.ts|gzip", "hd/1.ts"),
        (b"/vod/2024/a/hd/index.m3u8 ", "hd/index.m3u8"),
        (b"/vod/2024/a/s_77/caf%C3%A9.ts", "caf\u00e9.ts"),
        (b"bytes=1024-2047:/files/a.mp4", ".mp4@1024"),
    ],
)
def test_the_part_of_a_key(tmp_path, key, part):
    site = Driven(tmp_path, None, part_query=("rate",), token_pattern=r"/s_\d+").site()
    assert site.keys.read(key)[:2] == ("a", part)


def hrs_edge(folder, *flags, **settings):
    edge = Driven(folder, None, **{"origin": "http://127.0.0.1:1"} | settings)
    return CliRunner().invoke(hrs, ["edge", *edge.flags(), *flags])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("cache_zone", "a; b"),
        ("vary_headers", "origin,$x"),
        ("key_pattern", "no group"),
        ("key_pattern", "("),
        ("cache_zone", "a:10"),
        ("cache_zone", "a,b"),
        ("max_size", "200"),
        ("max_size", "1GB,1GB"),
        ("write_budget", "30"),
        ("slice_size", "1"),
        ("agent_dir", 'a"b'),
        ("listen", "99999"),
        ("metrics_address", "here"),
    ],
)
def test_a_bad_setting_is_named_and_nothing_is_made(tmp_path, name, value):
    result = hrs_edge(tmp_path, "--print-config", **{name: value})
    assert result.exit_code == 1 and f"--{name.replace('_', '-')}" in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_printed_lines_need_no_optional_module_and_no_recent_nginx(tmp_path):
    for flags in (["--print-additions"], ["--print-config", "--slice-size=whole"]):
        printed = hrs_edge(tmp_path, *flags, min_free="").stdout
        assert "proxy_cache " in printed and not re.search("slice|auth_request|min_free", printed)


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        (["--print-config", "--holding-limit=1GB"], "--holding-limit has no effect with --store"),
        (["--print-config", "--store=files", "--send-log"], "no effect with --store files"),
        (["--print-config", "--store=files", "--write-budget=30%"], "--write-budget has no effect"),
        (["--print-config", "--parts"], "--parts has no effect without --send-log"),
        (["--print-additions"], "--origin and --min-free have no effect with --print-additions"),
    ],
)
def test_a_flag_without_effect_gets_a_warning(tmp_path, flags, warning):
    result = hrs_edge(tmp_path, *flags)
    assert result.exit_code == 0 and warning in result.stderr and "server {" in result.stdout
