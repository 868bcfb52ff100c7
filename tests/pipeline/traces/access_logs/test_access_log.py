from datetime import UTC, datetime

import pytest

from pipeline.errors import HrsError
from pipeline.traces.sorting import SortedRows

PATTERN = "/videos/([^/]+)"
START = 1431532800


def line(second, url, client="192.0.2.1", status=200, rest='"-" "Player"'):
    time = f"{datetime.fromtimestamp(START + second, UTC):%d/%b/%Y:%T %z}"
    return f'{client} - - [{time}] "GET {url} HTTP/1.1" {status} 10 {rest}\n'


@pytest.mark.usefixtures("any_chunks")
@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("nginx.log", "combined"),
        ("apache.log", "combined"),
        ("varnish.log", "combined"),
        ("cloudfront.log", "cloudfront"),
        ("cloudflare.jsonl", "cloudflare"),
    ],
)
@pytest.mark.parametrize("detected", [True, False])
def test_every_preset_tells_the_same_story(read, fixtures, name, format, detected):
    result = read(
        fixtures / name,
        format="auto" if detected else format,
        video_pattern="^" + PATTERN,
        edge="FRA" if format == "combined" else "unused",
        timezone="Asia/Tokyo",
    )
    assert result.rows == [
        (1431532839, "007", "FRA", 0),
        (1431532841, "intro", "FRA", 0),
        (1431536442, "007", "FRA", 0),
    ]
    assert result.report.files[0].format == format
    assert result.report.folded == 2
    assert result.report.skipped == {
        "not a GET request": 1,
        "an error or a redirect": 1,
        "the URL does not match --video-pattern": 1,
    }


def test_a_long_viewing_is_one_request_until_the_client_falls_silent(read):
    seconds = [*range(0, 7200, 6), 7194 + 301]
    log = "".join(line(second, f"/videos/a/{second}.ts") for second in seconds)
    assert read(log, video_pattern=PATTERN).time == [START, START + seconds[-1]]
    assert len(read(log, video_pattern=PATTERN, viewing_gap=0).time) == len(seconds)


def test_a_viewing_continues_across_files_in_any_order(read):
    result = read(line(9, "/videos/a/2.ts"), line(1, "/videos/a/1.ts"), video_pattern=PATTERN)
    assert result.time == [START + 1]


@pytest.mark.parametrize(
    ("second_line", "requests"),
    [
        (line(1, "/videos/a/1.mp4", status=206), 1),
        (line(1, "/videos/a/2.mp4"), 1),
        (line(1, "/videos/a/2.mp4", rest='"-" "Player" "0.031" HIT'), 1),
        (line(1, "/videos/a/1.mp4"), 2),
        (line(1, "/videos/b/2.mp4"), 2),
        (line(1, "/videos/a/2.mp4", client="192.0.2.2"), 2),
        (line(1, "/videos/a/2.mp4", rest='"-" "Television"'), 2),
        (line(1, "/videos/a/2.mp4", rest='"-" "Player" "198.51.100.7"'), 2),
    ],
)
def test_what_continues_a_viewing(read, second_line, requests):
    log = line(0, "/videos/a/1.mp4") + second_line
    assert len(read(log, video_pattern=PATTERN).rows) == requests


def test_a_refreshed_playlist_is_no_new_viewing(read):
    assert read(line(0, "/a/live.m3u8") + line(5, "/a/live.m3u8")).video == ["/a"]


@pytest.mark.parametrize(
    ("url", "pattern", "video"),
    [
        ("/videos/a?token=1", PATTERN, "a"),
        ("/videos/caf%C3%A9+1%2F2/1.ts", PATTERN, "café+1/2"),
        ("/videos/caf\\xC3\\xA9/1.ts", PATTERN, "café"),
        ("/videos/e%CC%81/1.ts", PATTERN, "e\N{COMBINING ACUTE ACCENT}"),
        ("/watch?x=1&v=007", r"[?&]v=(\w+)", "007"),
        ("/hd/12.mp4", r"/(hd|sd)/(?P<video>\d+)", "12"),
        ("/new/12", r"/old/(\d+)|/new/(\d+)", "12"),
        ("/hd/12.mp4", r"\d+", "12"),
        ("/films/a.mp4?token=1", None, "/films/a.mp4"),
    ],
)
def test_the_id_in_a_url(read, url, pattern, video):
    assert read(line(0, url, rest=""), video_pattern=pattern).video == [video]


def test_a_url_that_is_not_utf8_needs_its_code_page(read):
    log = line(0, "/videos/%B1%B1") + line(1, "/videos/a")
    assert "not valid text\n  trace1:1" in read(log, video_pattern=PATTERN).warnings
    assert read(log, video_pattern=PATTERN, encoding="gbk").video == ["北", "a"]


def test_cloudfront_fields_may_change_within_a_file(read):
    log = (
        "#Fields: date time x-edge-location cs-uri-stem cs-uri-query\n"
        "2015-05-13\t16:00:00\tFRA\t/watch\tv=a%2520b\n"
        "#Version: 1.0\n#Fields: x-edge-location cs-uri-query cs-uri-stem date time\n"
        "LHR\tv=c\t/watch\t2015-05-13\t16:00:01\nLHR\n"
    )
    result = read(log, video_pattern="v=(.*)")
    assert result.rows == [(START, "a b", "FRA", 0), (START + 1, "c", "LHR", 0)]
    assert "trace1:6" in result.warnings


def test_cloudfront_rows_without_their_fields_line(read):
    log = "2015-05-13\t16:00:00\t/a\n"
    with pytest.raises(HrsError, match="no #Fields: line"):
        read(log, format="cloudfront")
    assert read(log, format="cloudfront", columns=("date", "time", "url")).time == [START]


def test_a_table_of_urls_is_a_log_whose_bytes_are_no_sizes(read):
    log = "ts,uri,remote_addr,status,bytes\n1,/a/1.ts,x,200,9\n2,/a/2.ts,x,200,9\n3,/b,x,500,9\n"
    assert read(log).rows == [(1, "/a", "default", 0)]


def test_a_log_that_names_its_videos_is_still_a_log(read):
    log = "ts,video,uri,ip,status,bytes\n1,a,/1.ts,x,200,9\n2,a,/2.ts,x,200,9\n3,b,/b,x,500,9\n"
    assert read(log).rows == [(1, "a", "default", 0)]


def test_a_pattern_applies_to_the_column_chosen_for_videos(read):
    result = read("ts,link\n1,/videos/a/1.ts\n", columns=("video=link",), video_pattern=PATTERN)
    assert result.video == ["a"]
    with pytest.raises(HrsError, match="=absent"):
        read("ts,url\n1,/videos/a\n", columns=("video=absent",), video_pattern=PATTERN)


def test_a_request_line_in_a_json_log(read):
    log = (
        '{"msec": "1.5", "request": "GET /a HTTP/1.1"}\n{"msec": "2", "request": "HEAD /b HTTP/2"}'
    )
    result = read(log)
    assert (result.video, result.report.skipped) == (["/a"], {"not a GET request": 1})


def test_a_table_of_videos_is_folded_only_on_request(read):
    text = "time,video,ip,status\n1,a,x,MISS\n2,a,x,HIT\n"
    assert read(text).time == [1, 2]
    assert read(text, columns=("client=ip",)).time == [1]


def test_addresses_are_neither_stored_nor_shown(read, monkeypatch):
    stored = []
    monkeypatch.setattr("pipeline.traces.reader.SortedRows", spy_on_sorting(stored))
    result = read(line(0, "/a") + line(1, "/b") + "192.0.2.1 - - [cut sho\n")
    assert "trace1:3" in result.warnings
    assert len(stored) == 2
    assert "192.0.2.1" not in repr((stored, result.report))


def spy_on_sorting(stored):
    def sort(tables):
        tables = list(tables)
        stored.extend(row for table in tables for row in table.to_pylist())
        return SortedRows(tables)

    return sort


def test_a_pattern_that_is_wrong_or_matches_nothing(read):
    with pytest.raises(HrsError, match="not a regular expression"):
        read(line(0, "/a"), video_pattern="(")
    with pytest.raises(HrsError, match=r"no requests(.|\n)*does not match --video-pattern"):
        read(line(0, "/a"), video_pattern=PATTERN)
