import re

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.errors import HrsError
from pipeline.traces.access_logs.inference import suggest_pattern
from pipeline.traces.access_logs.videos import Pattern
from pipeline.traces.records import RecordDecoder
from pipeline.traces.settings import TraceSettings
from pipeline.urls.part_names import PartNamer
from pipeline.urls.video_paths import VideoPaths
from tests.support.logs import Hit, combined, log

PIECES = [
    "a",
    "/",
    "[^/]+",
    "(a+)",
    "(b|/)",
    r"(\w*)",
    r"\b",
    ".*?",
    "$",
    "^",
    "|",
    "(?=a)",
    "b{,2}",
]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.lists(st.sampled_from(PIECES), min_size=1, max_size=5).map("".join),
    st.lists(st.text("ab/", max_size=6) | st.just("/é"), min_size=1, max_size=5),
)
def test_a_pattern_means_what_it_does_in_python(pattern, texts):
    found = Pattern(pattern).groups(pa.array(texts)).to_pylist()
    matches = [re.search(pattern, text) for text in texts]
    assert [row and tuple(row.values()) for row in found] == [
        match and (match.groups("") or (match[0],)) for match in matches
    ]


@pytest.mark.parametrize("pattern", ["/v/([^/]+)", "^/v/([^/]+)/"])
@pytest.mark.parametrize("other", ["/v/é/", "/v/a", "/v//a/", "/v/", "/x/v/a/", ""])
def test_the_usual_pattern_does_too(pattern, other):
    texts = ["/v/first/1.ts", other]
    found = Pattern(pattern).groups(pa.array(texts)).flatten()[0].to_pylist()
    assert found == [match and match[1] for match in (re.search(pattern, text) for text in texts)]


def test_video_paths_mean_the_same_to_the_reader_and_the_edge(read):
    templates = ("/vod/*/{video}/index.m3u8", "/files/{video}.mp4")
    paths = ["/vod/x/a%20b/hd/1.ts", "/files/c.mp4", "/vod/d/1.ts", "/files/e.mp4/x"]
    assert list(map(VideoPaths(templates).video_of, paths)) == ["a b", "c", None, None]
    result = read(log(combined, [Hit(0, f"{path}?t=1") for path in paths]), video_paths=templates)
    assert result.video == ["a b", "c"]
    assert result.report.skipped == {"the URL does not match --video-paths": 2}


@pytest.mark.parametrize("template", ["/a*/{video}", "/{video}/*", "/../{video}", "/a", "{video}"])
def test_a_template_that_is_wrong(template):
    with pytest.raises(HrsError, match="--video-paths"):
        VideoPaths([template])


def test_a_query_is_not_added_twice_and_escapes_are_undone_twice(read):
    text = "time,uri,args\n1,/play?v=a,v=a\n2,/play,?v=b\n"
    assert read(text, video_pattern="v=(.*)").video == ["a", "b"]
    text = '{"date": "2015-05-13", "time": "16:00:00", "cs-uri-stem": "/a%2520b"}\n'
    assert read(text).video == ["/a b"]


def test_parts_have_the_same_names_for_the_reader_and_the_edge(read):
    paths = [
        "/v/a/hd/1.ts",
        "/v/a//2.ts",
        "/v/v/3.ts",
        "/v/b%20c/d%20e/4.ts",
        "/v/a_5.ts",
        "/v/aa/a/6",
    ]
    text = log(combined, [Hit(0, path) for path in paths])
    [batch] = read(text, video_pattern="^/v/([^/_]+)", partial=True).trace
    names = [r.replace("*", str(at)) for r, at in zip(batch.rendition, batch.position, strict=True)]
    assert names == ["hd/1.ts", "2.ts", "v/3.ts", "d e/4.ts", "_5.ts", "a/6"]
    assert names == list(map(PartNamer().name, paths, batch.video))


def test_one_path_on_two_hosts(read):
    text = "time,host,url\n1,one.example,/a\n2,x,https://Two.example:443/a\n"
    assert "--per-host" in read(text).warnings
    assert read(text, per_host=True).video == ["one.example/a", "two.example/a"]


@pytest.mark.parametrize(
    "shape",
    [
        "/videos/{video}/{rendition}/{n}.ts",
        "/vod/2024/{video}/hls/{rendition}/{n}.m4s",
        "/exp={n}{video}/v/{video}/{n}.ts",
        "/files/{video}.mp4",
        "/files/{video}/{rendition}.mp4",
    ],
)
def test_the_suggested_pattern_finds_the_videos(shape):
    paths = {
        shape.format(video=video, rendition=rendition, n=n): video
        for video in ("x1", "y2", "z3")
        for rendition in ("360p", "720p", "1080p", "audio_en")[: 3 + ("mp4" not in shape)]
        for n in range(2)
    }
    pattern = suggest_pattern([*paths, "/favicon.ico"])
    assert {path: re.search(pattern, path)[1] for path in paths} == paths


def test_a_pattern_that_backtracks_gets_a_result_or_a_refusal(read):
    pattern, path = r"^/videos/((\w+)+)/", "/videos/" + "a" * 60
    assert read(f"time,url\n1,{path}!\n2,/videos/b/1.ts\n", video_pattern=pattern).video == ["b"]
    endless = r"^/videos/((?:a|a|\w\w)+)(?=/)"
    with pytest.raises(HrsError, match="--video-pattern takes too long"):
        read(f"time,url\n1,{path}!\n", video_pattern=endless)
    records = [combined(Hit(0, p)).encode() for p in (f"{path}!", "/videos/a/1.ts")]
    live = RecordDecoder(TraceSettings(video_pattern=endless)).decode(records)
    assert (live.requests.video.tolist(), list(live.unreadable)) == (["a"], [0])
