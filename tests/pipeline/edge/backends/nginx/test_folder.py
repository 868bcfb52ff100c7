import os
import shutil
import sqlite3
from pathlib import Path

import pytest

from pipeline.edge.agent.agent_dir import AgentDir
from pipeline.edge.agent.index import CacheIndex, CacheItem
from pipeline.edge.backends.nginx import reading
from pipeline.edge.backends.nginx.entries import HEADER, KEY_AT, read_entry
from pipeline.edge.backends.nginx.folder import CacheFolder
from pipeline.errors import HrsError
from pipeline.urls.cache_keys import KeyParser
from pipeline.urls.video_paths import VideoPaths
from tests.support.driven import Driven

NAME = "0123456789abcdef" * 2


def test_files_in_new_levels_are_noticed_and_so_is_a_lost_event(tmp_path):
    folder = CacheFolder(tmp_path)
    assert not list(folder.listing()) and not folder.needs_listing
    (tmp_path / "f/de").mkdir(parents=True)
    for name in (NAME, f"{NAME}.0000000001"):
        (tmp_path / "f/de" / name).touch()
    assert folder.changes() == {f"f/de/{NAME}": True}
    for _ in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) // 2 + 1):
        (tmp_path / NAME).touch(), (tmp_path / NAME).unlink()
    assert folder.changes() == {NAME: False} and folder.needs_listing
    assert [name for name, _ in folder.listing()] == [f"f/de/{NAME}"]
    folder.close()


def test_what_is_no_cache_file_is_passed_over(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("nowhere")
    (tmp_path / "empty").touch()
    (tmp_path / "newer").write_bytes(b"\x06".ljust(336, b"\0") + b"\nKEY: /files/a.mp4\n")
    assert not any(read_entry(str(path)) for path in [tmp_path, *tmp_path.iterdir()])


def test_several_processes_read_a_large_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "BATCH", 3)
    for number in range(25):
        key = b"/files/%d.mp4" % number
        at = KEY_AT + len(key) + 1
        head = HEADER.pack(5, *[0] * 7, at, at, 0, b"", 0, b"", b"")
        (tmp_path / str(number)).write_bytes(head + b"\nKEY: " + key + b"\n")
    found = reading.read_all(
        tmp_path, KeyParser(VideoPaths(["/files/{video}.mp4"])), map(str, range(26))
    )
    assert [item[:2] for some in found for item in some.items] == [(str(n),) * 2 for n in range(25)]


def test_a_restart_reads_only_what_is_new_unless_the_settings_changed(tmp_path):
    def reads(meaning, **inodes):
        index, read = CacheIndex(tmp_path / "index", meaning), []
        index.match(
            inodes.items(),
            lambda new: [read.append(n) or CacheItem(n, "v", 10, 0, inodes[n]) for n in new],
        )
        assert (index.items, index.bytes) == (len(inodes), 10 * len(inodes))
        index.commit()
        index.close()
        return read

    assert reads("one", a=1, b=2, c=3) == ["a", "b", "c"]
    assert reads("one", a=1, b=4, d=5) == ["b", "d"]
    assert reads("two", a=1) == ["a"]


def test_the_folder_of_a_released_agent_opens_whole_and_a_later_one_is_refused(tmp_path):
    released = Path(__file__).parents[4] / "fixtures/agent-1/folder"
    home = AgentDir(shutil.copytree(released, tmp_path / "agent"), "A")
    site = Driven(tmp_path, None, store="purge", agent_dir=str(home.root)).site()
    for _ in range(2):
        with home.opened():
            index = CacheIndex(home.index, site.index_fingerprint(), site.naming())
        [new], [old] = index.of_video("new"), index.of_video("old")
        assert (new.name, new.bytes, new.since) == ("cdn.test /files/new.mp4", 5000, new.stored)
        assert old.since is None and '"offset":210' in index.note("log")
        assert 0 < new.stored - home.inherited_until < 10
        index.commit()
        index.close()
    sqlite3.connect(home.index).execute("PRAGMA user_version = 4").connection.close()
    with pytest.raises(HrsError, match="later version"):
        CacheIndex(home.index, site.index_fingerprint())


def test_the_folder_of_a_released_agent_under_partial_opens_whole(tmp_path):
    released = Path(__file__).parents[4] / "fixtures/agent-2/folder"
    home = AgentDir(shutil.copytree(released, tmp_path / "agent"), "A")
    site = Driven(tmp_path, None, partial=True).site()
    with home.opened():
        index = CacheIndex(home.index, site.index_fingerprint(), site.naming())
    assert (index.items, index.other_items, index.bytes) == (6, 1, 6 * 650)
    spares = {(item.video, item.part) for item in index.spares(0, 10)}
    assert spares == {("a", "hd/seg-2.ts@0"), *(("b", f"hd/seg-{n}.ts@0") for n in range(3))}
    assert "https://a.test" in index.note("variants")
    index.close()
