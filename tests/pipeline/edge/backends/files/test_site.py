import os
from urllib.parse import unquote

import pytest
from click.testing import CliRunner
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pipeline.cli.main import hrs
from pipeline.edge.backends.files.layout import UrlLayout

LAYOUT = UrlLayout(["/files/{video}.mp4", "/hls/{video}/index.m3u8", "/{video}"])


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.text(st.characters()) | st.text("./\\%2eEF?#\0\n a"))
@example("..")
@example("\ud800")
@example("é" * 128)
def test_an_id_with_a_path_is_one_plain_folder_name(video):
    for path in LAYOUT.entry_paths(video):
        assert video not in ("", ".", "..") and not set(video) & set("/\\\0\n")
        assert len(video.encode()) <= 255
        assert os.path.normpath(unquote(path)) == unquote(path) and not set(path) & set("?# ")


def test_everyday_ids_have_paths():
    assert LAYOUT.entry_paths("007") == ["/files/007.mp4", "/hls/007/index.m3u8", "/007"]
    assert LAYOUT.entry_paths("é 1+1?")[0] == "/files/%C3%A9%201+1%3F.mp4"


def test_a_star_is_any_one_folder_and_gives_a_prefetch_no_path():
    layout = UrlLayout(["/vod/*/{video}/index.m3u8"])
    assert layout.locate("/vod/2024/a/1.ts") == ("a", "/vod/2024/a/1.ts")
    assert layout.is_valid_id("a") and not layout.is_valid_id("..") and not layout.entry_paths("a")


def test_a_path_that_an_earlier_template_gives_another_video_is_not_used():
    assert UrlLayout(["/{video}.mp4", "/{video}"]).entry_paths("a.mp4") == ["/a.mp4.mp4"]


def print_config(root, **changed):
    flags = {
        "edge": "A",
        "origin": "http://127.0.0.1:1",
        "video_paths": "/{video}",
        "cache_dir": root,
    }
    named = [f"--{name.replace('_', '-')}={value}" for name, value in (flags | changed).items()]
    return CliRunner().invoke(hrs, ["edge", "--print-config", *named])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("origin", "127.0.0.1"),
        ("origin", "http://127.0.0.1/videos"),
        ("origin", "http://user:secret@127.0.0.1"),
        ("origin", "http://127.0.0.1;}"),
        ("origin", "http://127.0.0.1:99999"),
        ("video_paths", "/files/a.mp4"),
        ("video_paths", "/{video}/{video}.mp4"),
        ("video_paths", "/../{video}"),
        ("video_paths", "/hls/{video}/"),
        ("video_paths", '/"{video}'),
        ("listen", "80; root /"),
        ("access_log", "$uri"),
        ("cache_dir", 'a"b'),
        ("holding_limit", "10"),
        ("nginx_group", "no-such-group"),
    ],
)
def test_a_bad_setting_is_named_and_nothing_is_made(tmp_path, monkeypatch, name, value):
    monkeypatch.chdir(tmp_path)
    result = print_config("edge", **{name: value})
    assert result.exit_code == 1 and f"--{name.replace('_', '-')}" in result.stderr
    assert "secret" not in result.stderr and not list(tmp_path.iterdir())


def test_a_folder_with_other_files_is_refused(tmp_path):
    (tmp_path / "cache").mkdir()
    assert "holds files that are not the agent's" in print_config(tmp_path).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]


def test_the_folder_of_another_edge_is_refused(tmp_path):
    assert print_config(tmp_path).exit_code == print_config(tmp_path).exit_code == 0
    assert "not the folder of edge 'B'" in print_config(tmp_path, edge="B").stderr


def test_a_part_that_links_elsewhere_is_refused(tmp_path):
    print_config(tmp_path / "edge")
    (tmp_path / "edge/cache").rmdir()
    (tmp_path / "edge/cache").symlink_to(tmp_path)
    assert "is a symbolic link" in print_config(tmp_path / "edge").stderr
