import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from operators.records import ALL_EDGES, EXPIRED, HIT, Requests
from operators.stream.names import Names
from pipeline.messages.request_scanner import scan
from pipeline.messages.requests import encode
from pipeline.traces.reader import Trace
from pipeline.traces.settings import TraceSettings
from pipeline.urls.positions import split_positions


def split(names):
    renditions, positions = split_positions(Names.of(names))
    return list(zip(renditions.tolist(), positions.tolist(), strict=True))


@pytest.mark.parametrize(
    "rendition",
    [
        *("*", "2/*", "hd/*.ts", "seg-*-v1-a1.ts", "seg-*-f2-v1-a1.m4s", "chunk-stream0-*.m4s"),
        *("720p_*.ts", "720p*.ts", "seg_*_720p.ts", "seg_*_1280x720.ts", "segment*_2_av.ts"),
        *("index_video_1_0_*.mp4", "movie-audio=128000-video=800000-*.dash", "Seg1-Frag*"),
        *("QualityLevels(800000)/Fragments(video=*)", "Fragments(video=*,format=m3u8-aapl)"),
        *("*.ts?bitrate=800", "play?sq=*", "2-*", "seg-*.ts@1048576", "720.mp4@*", "hd.ts@*"),
        *("seg_*.mp4@1048576", "v1/fragment-*.mp4@0", "720-fragmented.mp4@*", "episode_17.mp4@*"),
    ],
)
def test_the_number_that_counts_up_is_the_position(rendition):
    numbers = [0, 1, 17, 90_000, 17_103_240_000_000_000]
    names = [rendition.replace("*", str(number)) for number in numbers]
    assert split(names) == [(rendition, number) for number in numbers]


def test_padding_ranges_and_names_without_a_position():
    assert split(["00012_2.ts", "seg_5_720.ts", "bytes=0-1048575", "hd/731-99999"]) == [
        ("*_2.ts", 12),
        ("seg_*_720.ts", 5),
        ("bytes=*-", 0),
        ("hd/*-", 731),
    ]
    plain = ["", "2/init.mp4", "init-stream0.m4s", "index_1.m3u8", "a_720p.mp4", "0c1f75b91.ts"]
    assert split([*plain, "9" * 19]) == [("", 0)] * 7


@settings(derandomize=True, deadline=None)
@given(st.lists(st.text("019av-_/.@?=é", max_size=12), max_size=5))
def test_putting_the_position_back_gives_the_name(names):
    for name, (rendition, position) in zip(names, split(names), strict=True):
        pattern = re.escape(rendition).replace(r"\*", f"0*{position}")
        assert not rendition or re.fullmatch(pattern + r"((?<=\d-)\d+)?", name)


def test_a_table_its_replay_and_plain_records_agree(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("time,video,part,bytes,cache\n1,v,2/17,9,hit\n2,v,init.mp4,9,EXPIRED\n")
    [read] = Trace([path], TraceSettings(partial=True))
    plain = [
        b'{"time":1,"video":"v","part":"2/17","bytes":9,"cache":"hit","rendition":"own"}',
        b'{"time":2,"video":"v","part":"init.mp4","bytes":9,"cache":"EXPIRED"}',
    ]
    replayed = encode(read, parts=True)
    path.write_bytes(b"\n".join(replayed))
    [again] = Trace([path], TraceSettings(partial=True))
    for requests in (read, again, scan(plain, True, True)[0], scan(replayed, True, True)[0]):
        assert requests.rendition.tolist() == ["2/*", ""]
        assert requests.position.tolist() == [17, 0]
        assert requests.cache_status.tolist() == [HIT, EXPIRED]
        assert requests.part.tolist() == read.part.tolist()


def test_a_pin_keeps_its_size_and_is_for_all_edges_unless_it_names_one():
    sent = encode(Requests.of([1, 2], ["v", "w"], "A", 9, pinned_until=[50, 0]), parts=True)
    more = [b'{"time":3,"video":"v","kind":"pin","until":0}', b'{"time":3,"video":1,"kind":"pin"}']
    pins, reasons = scan([*sent, *more], parts=True)
    assert pins.pinned_until.tolist() == [50, 0, 1]
    assert (pins.edge.tolist(), pins.size.tolist()) == (["A", "A", ALL_EDGES], [9, 9, 0])
    assert reasons == {3: "a pin needs `until`, in Unix seconds"}
