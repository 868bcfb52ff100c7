import os
import time

import pytest

from pipeline.edge.backends.files.folders import StoreFolders
from pipeline.edge.backends.files.housekeeping import Housekeeper
from pipeline.edge.backends.files.store import FileStore


@pytest.fixture
def store(tmp_path):
    (folders := StoreFolders(tmp_path / "edge")).prepare("A", None)
    return FileStore(folders)


def put(file, size=1):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(b"x" * size)
    return file


def leases(store):
    return sorted(int(file.name) for file in store.folders.lease.iterdir())


def test_a_miss_is_held_for_a_minute_whatever_its_modification_time(store):
    held, cached = put(store.folders.holding / "a/x/1.ts"), put(store.folders.cache / "b/1.ts")
    os.utime(held, (0, 0))
    keeper = Housekeeper(store, 60, 100, 0)
    keeper.run_once(time.time() + 55)
    assert held.exists()
    keeper.run_once(time.time() + 65)
    assert cached.exists() and not list(store.folders.holding.iterdir())


def test_live_playlists_are_neither_held_nor_cached(store):
    texts = {
        "live.m3u8": "#EXTM3U\n#EXTINF:4,\n1.ts",
        "live.mpd": "<?xml version='1.0'?>\n<!-- made by -->\n<MPD\ttype='dynamic'/>",
        "done.m3u8": "#EXTM3U\n#EXTINF:4,\n1.ts\n#EXT-X-ENDLIST",
        "done.mpd": '<MPD type="static"/>',
    }
    for video in "ab":
        for name, text in texts.items():
            put(store.folders.holding / video / name).write_text(text)
    store.admit("a")
    Housekeeper(store, 60, 1000, 0).run_once(time.time())
    for folder in (store.folders.cache / "a", store.folders.holding / "b"):
        assert {file.name for file in folder.iterdir()} == {"done.m3u8", "done.mpd"}


def test_what_was_set_aside_or_abandoned_goes_too(store):
    put(store.folders.cache / "a/1.ts")
    store.evict("a", set_aside=True)
    unfinished, keeper = put(store.folders.temp / "0000000001"), Housekeeper(store, 60, 100, 0)
    keeper.run_once(time.time() + 65)
    assert unfinished.exists() and not store.admit("a")
    keeper.run_once(time.time() + 700)
    assert not unfinished.exists()


def test_the_lease_runs_at_most_twenty_seconds_ahead(store):
    keeper = Housekeeper(store, 60, 100, 0)
    keeper.run_once(1000)
    keeper.run_once(1019)
    assert leases(store) == [101, 102]


def test_a_full_holding_area_suspends_the_lease_until_it_is_swept(store, caplog):
    keeper = Housekeeper(store, 60, 100, 0)
    keeper.run_once(time.time())
    put(store.folders.holding / "a/1.ts", 101)
    keeper.run_once(time.time())
    assert not leases(store) and "--holding-limit" in caplog.text
    keeper.run_once(time.time() + 65)
    assert leases(store)


def test_a_full_disk_suspends_the_lease(store, caplog):
    Housekeeper(store, 60, 100, min_free=2**62).run_once(time.time())
    assert not leases(store) and "--min-free" in caplog.text


def test_links_are_never_followed(store, tmp_path):
    outside = put(tmp_path / "outside/file")
    for name in ("holding/a", "holding/b/folder", "cache/c", "cache/d/folder", "temp/folder"):
        (link := store.folders.root / name).parent.mkdir(exist_ok=True)
        link.symlink_to(outside.parent)
    (store.folders.holding / "b/file").symlink_to(outside)
    assert not store.admit("a") and not store.admit("b")
    Housekeeper(store, 60, 100, 0).run_once(time.time() + 700)
    for video in "abcd":
        store.evict(video)
    assert outside.exists() and not store.on_disk()


def test_a_name_that_is_both_file_and_folder_stops_nothing_else(store):
    put(store.folders.cache / "a/x")
    put(store.folders.holding / "a/x/1.ts")
    put(store.folders.holding / "a/2.ts")
    assert store.admit("a") and store.file("a", "/2.ts").exists()
