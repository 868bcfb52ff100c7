import pytest

from operators.records import HIT, MISS, UNSTATED
from operators.settings import CacheSettings
from pipeline.errors import HrsError
from pipeline.traces.diagnostics.report import TraceReport
from pipeline.traces.formats.detect import TextReader
from pipeline.traces.rows import RowMaker
from pipeline.traces.settings import TraceSettings
from tests.support.logs import PATTERN, Hit, combined, log

TABLE = "time,video,part,bytes,client\n1,a,0/1,10,0\n2,a,0/2,20,0\n3,a,0/1,10,7\n"


def numbered(keys):
    return [list(dict.fromkeys(keys)).index(key) for key in keys]


def responses(read, *lines, **settings):
    """Read (status, bytes sent, trailing fields) of one file as (part's number, size)."""
    text = "".join(
        combined(Hit(n, "/videos/a/f.mp4", status=status, sent=sent), end=f" {end}") + "\n"
        for n, (status, sent, end) in enumerate(lines)
    )
    result = read(text, parts=True, video_pattern=PATTERN, **settings)
    return list(zip(numbered(result.part), result.size, strict=True))


def test_a_table_of_parts_is_not_folded(read):
    result = read(TABLE, parts=True)
    assert (result.size, numbered(result.part)) == ([10, 20, 10], [0, 1, 0])
    assert numbered(result.client) == [0, 0, 1]
    assert all(result.client)
    assert result.warnings == ""


def test_without_the_flag_its_viewings_count_and_its_bytes_are_no_sizes(read):
    result = read(TABLE)
    assert result.rows == [(1, "a", "default", 0), (3, "a", "default", 0)]
    assert not any(result.client + result.part)
    assert "--parts" in result.warnings


def test_a_client_alone_folds_nothing(read):
    assert read("time,video,client,bytes\n1,a,x,5\n2,a,x,5\n").size == [5, 5]


def test_a_url_beside_a_video_names_the_part(read):
    text = "time,video,url,bytes\n1,a,/1.ts?t=1,5\n2,a,/1.ts?t=2,5\n3,a,/2.ts,6\n"
    result = read(text, parts=True)
    assert (result.video, numbered(result.part), result.size) == (["a"] * 3, [0, 0, 1], [5, 5, 6])


@pytest.mark.parametrize(
    ("settings", "parts"),
    [
        ({}, [0, 0, 0, 1]),
        ({"part_query": ("n",)}, [0, 0, 1, 2]),
        ({"video_pattern": "/([^/]+)/(?P<part>[^/]+)$"}, [0, 0, 0, 0]),
    ],
)
def test_a_token_makes_no_new_part(read, settings, parts):
    urls = ["/x/a/1.ts?t=1&n=1", "/x/a/1.ts?n=1&t=2", "/x/a/1.ts?n=2", "/y/a/1.ts?n=2"]
    result = read(log(combined, [Hit(0, url) for url in urls]), parts=True, **settings)
    assert numbered(result.part) == parts


def test_a_response_without_a_body_is_no_part(read):
    assert responses(read, (304, 180, ""), (200, 0, ""), (200, "-", ""), (200, 9, "")) == [(0, 9)]


RANGES = [
    (206, 1000, '"bytes 0-999/5000"'),
    (206, 10, '"bytes 1000-2999/5000"'),  # aborted
    (206, 1000, 'range="bytes=0-999"'),
    (206, 1500, '"bytes 3500-4999/5000"'),
    (200, 2100, '"-"'),  # aborted
]


def test_ranges_count_as_the_cache_stores_them(read):
    assert responses(read, *RANGES) == [(0, 1000), (1, 2000), (0, 1000), (2, 1500), (2, 2100)]
    whole = responses(read, *RANGES, slice_size="whole")
    assert whole == [(0, 5000), (0, 5000), (0, 1000), (0, 5000), (0, 2100)]
    sliced = responses(read, *RANGES, slice_size="2k")
    assert sliced == [(0, 2048), (0, 2048), (0, 1000), (1, 2048), (2, 904), (0, 2048), (1, 52)]


def test_an_abort_keeps_the_announced_length(read):
    text = "time,url,status,bytes_sent,content_length\n1,/a/1.ts,200,10,900\n2,/a/2.ts,200,7,-\n"
    assert read(text, parts=True).size == [900, 7]


@pytest.mark.parametrize("size", ["big", "5"])
def test_a_slice_size_that_is_wrong(read, size):
    with pytest.raises(HrsError, match="--slice-size"):
        read(TABLE, parts=True, slice_size=size)


def test_what_is_missing_is_said(read):
    warnings = read("time,video\n1,a\n", parts=True).warnings
    assert all(f"{role}=NAME" in warnings for role in ("part", "client", "bytes"))


@pytest.mark.parametrize(
    ("text", "capacity", "warned"),
    [("1,a,", "1GB", True), ("1,a,5", "1GB", False), ("1,a,", "10", False)],
)
def test_a_capacity_in_bytes_needs_sizes(read, text, capacity, warned):
    cache = CacheSettings(capacity=capacity, default_size="7MB")
    result = read(f"time,video,size\n{text}\n", cache=cache)
    assert ("--default-size, 7MB" in result.warnings) == warned


def test_ranges_in_two_fields_and_their_positions(read):
    text = "time,url,status,bytes,sc-range-start,sc-range-end\n"
    text += "1,/v/a/hd.mp4,206,5000,0,4999\n2,/v/a/hd.mp4,206,7000,5000,11999\n"
    result = read(text, partial=True, video_pattern="^/v/([^/]+)/")
    [batch] = result.trace
    assert (len(set(result.part)), result.size, result.trace.findings()) == (2, [5000, 7000], [])
    assert (batch.rendition.tolist(), batch.position.tolist()) == (["hd.mp4@*"] * 2, [0, 5000])


def test_a_206_without_a_range_counts_what_was_sent_and_blocks_a_verdict(read):
    text = "time,url,status,bytes,total_size\n1,/a.mp4,206,5000,900000\n"
    result = read(text, parts=True)
    [finding] = result.trace.findings()
    assert (result.size, finding.blocks_verdict) == ([5000], True)
    assert "Content-Range" in finding.text
    whole = read(text, parts=True, slice_size="whole")
    assert (whole.size, whole.trace.findings()) == ([900000], [])


@pytest.mark.parametrize("wrong", ["-1", str(2**63), "1e30", str(10**15)])
@pytest.mark.parametrize(
    "row",
    [
        "time,video,part,bytes\n1,a,1,{}\n",
        "time,url,status,bytes\n1,/a/1.ts,200,{}\n",
        '{{"time": 1, "video": "a", "part": "1", "bytes": {}}}\n',
    ],
)
def test_impossible_bytes_are_rejected(read, row, wrong):
    result = read(row.format(10**12), row.format(wrong), parts=True)
    assert (result.size, result.report.rejected) == ([10**12], 1)
    assert "from 0 to 1 TB\n  trace2:" in result.warnings


def test_only_the_first_slice_has_the_logged_status(read):
    line = combined(Hit(0, "/a.mp4", status=206, sent=4000), end=' HIT "bytes 1000-4999/5000"\n')
    trace = read(line, parts=True, slice_size="2k").trace
    assert [batch.cache_status.tolist() for batch in trace] == [[HIT, UNSTATED, UNSTATED]]
    assert trace.served() == (1, 1, 1048, 1048)


def test_each_line_is_stored_as_its_own_key_says(read):
    def line(url, key, slice_bytes=0, sent=3000, status=200, end="", method="GET"):
        hit = Hit(0, url, status=status, sent=sent, method=method)
        return combined(hit, end=f' MISS {end} slice={slice_bytes} key="{key}"\n')

    ranged = {"sent": 500, "status": 206, "end": '"bytes 2500-2999/3000"'}
    text = (
        line("/t0ken/v/a/1.ts?u=1", "/v/a/1.ts HIT")
        + line("/v/a/2.ts", "cdn/v/a/2.ts", **ranged)
        + line("/v/a/f.mp4", "/v/a/f.mp4bytes=0-2047", 2048)
        + line("/v/a/seg_7.mp4", "/v/a/seg_7.mp4bytes=0-2047", 2048, **ranged)
        + line("/v/a/g.mp4", "/v/a/g.mp4bytes=2500-2999", **ranged)
        + line("/v/a/%C3%A9-3.ts", "/v/a/\\xC3\\xA9-3.ts")
        + line("/v/a/4.ts", "-")
        + line("/v/a/5.ts", "/v/a/5.ts", method="HEAD")
    )
    [batch] = read(text, partial=True, video_pattern="^/v/([^/]+)/", slice_size="1k").trace
    assert list(zip(batch.rendition, batch.position, batch.size, strict=True)) == [
        ("*.ts", 1, 3000),
        ("*.ts", 2, 3000),
        ("f.mp4@*", 0, 2048),
        ("f.mp4@*", 2048, 952),
        ("seg_*.mp4@2048", 7, 952),
        ("g.mp4@*", 2500, 500),
        ("é-*.ts", 3, 3000),
        ("*.ts", 4, 3000),
    ]
    assert HIT not in batch.cache_status


@pytest.mark.parametrize(("name", "blocks"), [("seg-{}.ts", False), ("all.ts", True)])
def test_a_206_may_be_a_whole_segment(read, name, blocks):
    hits = [Hit(n, "/a/" + name.format(n % 8), status=206, sent=9000 + n % 8) for n in range(16)]
    findings = read(log(combined, hits), parts=True).trace.findings()
    assert [finding.blocks_verdict for finding in findings] == [True] * blocks


def test_the_agent_may_state_the_further_slices():
    settings = TraceSettings(parts=True, slice_size="1k")
    maker, file = RowMaker(settings), TraceReport().add_file("log")
    line = combined(Hit(0, "/a.mp4", sent=3000), end=" HIT at=1431532800.125 took=0.250\n")
    [cells] = TextReader(file, maker.roles, settings).feed(3 * line.encode(), final=True)
    stated = [f"{MISS}{MISS}{HIT}", "", f"{HIT}{HIT}"]
    assert maker.make(cells.having(slice_statuses=stated))["cache_status"].to_pylist() == [
        *(HIT, MISS, HIT),
        *(HIT, UNSTATED, UNSTATED),
        *(HIT, HIT, UNSTATED),
    ]
