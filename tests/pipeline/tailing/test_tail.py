import gzip
import os
import shutil
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from pipeline.errors import HrsError
from pipeline.tailing.tail import LogTailer
from pipeline.traces.settings import TraceSettings


def lines(*videos, file="a.mp4"):
    stamp = "[13/May/2015:16:00:39 +0000]"
    return "".join(f'192.0.2.1 - - {stamp} "GET /{v}/{file} HTTP/1.1" 200 1\n' for v in videos)


def append(path, text):
    with path.open("a") as file:
        file.write(text)


@pytest.fixture
def log(tmp_path):
    return tmp_path / "access.log"


@pytest.fixture
def follow():
    """Start following, and return a function that gives a column of what has come since."""
    with ExitStack() as stack:

        def follow(path, from_end=False, **settings):
            settings = TraceSettings(video_pattern=r"/(\w+)/", **settings)
            follower = stack.enter_context(closing(LogTailer(path, settings, from_end)))
            return lambda column="video": [
                value
                for _ in range(20)
                for batch in follower.poll()
                for value in getattr(batch, column).tolist()
            ]

        yield follow


def test_a_line_counts_once_it_is_whole(log, follow):
    log.write_text(lines("a") + lines("b")[:50])
    news = follow(log)
    assert news() == ["a"]
    assert news() == []
    append(log, lines("b")[50:])
    assert news() == ["b"]


def test_from_the_end_keeps_the_header(log, follow):
    log.write_text("video,time\nold,1\n")
    news = follow(log, from_end=True)
    append(log, "new,2\n")
    assert news() == ["new"]


def test_a_log_that_does_not_exist_yet(log, follow, caplog):
    news = follow(log)
    assert news() == []
    assert "Waiting for" in caplog.text
    log.write_text(lines("a"))
    assert news() == ["a"]


def test_renaming_loses_nothing_that_a_slow_worker_still_writes(log, follow):
    log.write_text(lines("a"))
    news = follow(log)
    assert news() == ["a"]
    append(log, lines("b"))
    old = log.rename(log.with_suffix(".log.1"))
    assert news() == ["b"]
    append(old, lines("c"))
    log.write_text(lines("d"))
    assert news() == ["c", "d"]
    append(old, lines("e"))
    assert news() == ["e"]


def test_a_renamed_file_is_let_go_with_its_last_line(log, follow, monkeypatch):
    monkeypatch.setattr("pipeline.tailing.growing.LINGER_SECONDS", 0)
    log.write_text(lines("a").rstrip())
    news = follow(log)
    assert news() == []
    old = log.rename(log.with_suffix(".log.1"))
    log.write_text(lines("b"))
    assert news() == ["b", "a"]
    append(old, lines("c"))
    assert news() == []


@pytest.mark.parametrize("after", [["c"], ["c", "d", "e", "f"]], ids=["shorter", "longer"])
def test_copy_and_truncate_loses_nothing_between_two_polls(log, follow, after):
    log.write_text(lines("a"))
    news = follow(log)
    assert news() == ["a"]
    append(log, lines("b"))
    shutil.copy(log, log.with_suffix(".log.1"))
    log.with_suffix(".log.2").write_text(lines("x", "y", "z"))
    log.write_text(lines(*after))
    assert news() == ["b", *after]


def test_a_writer_that_keeps_its_offset_leaves_a_hole(log, follow):
    with log.open("w", buffering=1) as writer:
        writer.write(lines("a"))
        news = follow(log)
        assert news() == ["a"]
        os.truncate(log, 0)
        writer.write(lines("b"))
        assert news() == ["b"]


@pytest.mark.parametrize("text", ["b,2\n", "time,video\n2,b\n"])
def test_a_rotated_table_may_lack_its_header_or_change_it(log, follow, text):
    log.write_text("video,time\na,1\n")
    news = follow(log)
    assert news() == ["a"]
    log.write_text(text)
    assert news() == ["b"]


def test_a_viewing_continues_across_polls_and_rotation(log, follow):
    log.write_text(lines("a", file="1.ts"))
    news = follow(log)
    assert news() == ["a"]
    log.write_text(lines("a", "b", file="2.ts"))
    assert news() == ["b"]


def test_bad_lines_are_logged_and_following_goes_on(log, follow, caplog):
    log.write_text(lines("a") + "junk\n" + lines("b"))
    assert follow(log)() == ["a", "b"]
    assert caplog.text.count("access.log:2") == 1


def test_a_changed_catalogue_is_read_again(log, follow):
    sizes = log.with_name("sizes.csv")
    sizes.write_text("video,size\na,5\n")
    log.write_text(lines("a"))
    news = follow(log, catalogue=str(sizes))
    assert news("size") == [5]
    append(sizes, "b,6\n")
    append(log, lines("b"))
    assert news("size") == [6]
    sizes.unlink()
    append(log, lines("a"))
    assert news("size") == [5]


def test_standard_input_is_followed_to_its_end(monkeypatch):
    reading, writing = os.pipe()
    with os.fdopen(reading) as stdin:
        monkeypatch.setattr("sys.stdin", stdin)
        follower = LogTailer(Path("-"), TraceSettings())
        os.write(writing, b"time,video\n1,a\n2,b")
        assert follower.poll()[0].video.tolist() == ["a"]
        os.close(writing)
        assert [video for batch in follower.poll() for video in batch.video] == ["b"]
        assert follower.ended


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(b"time,video\n", mtime=0), "only a log of plain text"),
        (b"what,is,this\n" * 100, "--columns"),
        (b"time,video\n03/04/2015,a\n", "--date-order"),
    ],
)
def test_a_log_that_cannot_be_followed(log, follow, data, message):
    log.write_bytes(data)
    with pytest.raises(HrsError, match=message):
        follow(log)()
