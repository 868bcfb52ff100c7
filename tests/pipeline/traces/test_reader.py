import bz2
import gzip
import io
import lzma
from pathlib import Path

import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pipeline.errors import HrsError
from pipeline.traces.reader import Trace

PACKERS = {
    "gzip": gzip.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
}


@pytest.mark.parametrize("compression", PACKERS)
def test_compression_is_told_by_content(read, fixtures, table_rows, compression):
    data, pack = (fixtures / "table.csv").read_bytes(), PACKERS[compression]
    result = read(pack(data[:30]) + pack(data[30:]))
    assert result.rows == table_rows
    assert result.report.files[0].compression == compression


@pytest.mark.parametrize("compression", PACKERS)
def test_a_truncated_archive_is_an_error(read, compression):
    data = b"time,video\n" + b"".join(b"%d,a\n" % n for n in range(5000))
    with pytest.raises(HrsError, match="cannot read trace1: it is damaged or cut short"):
        read(PACKERS[compression](data)[:-20])


def test_files_of_any_format_merge_in_time_order(read):
    result = read("time,video\n3,c\n1,a\n2,first\n", '{"ts": 2, "item": "second"}\n', "")
    assert result.video == ["a", "first", "second", "c"]


def test_a_folder_is_its_visible_files_less_the_catalogue(read):
    files = {
        "edge=A/1.csv": "time,video\n2,a\n",
        "edge=B/old/1.csv": "time,video\n1,b\n",
        "sizes.csv": "video,size\na,5\n",
        "_SUCCESS": "done",
        ".cache/x": "junk",
    }
    for name, text in files.items():
        Path("logs", name).parent.mkdir(parents=True, exist_ok=True)
        Path("logs", name).write_text(text)
    result = read(Path("logs"), Path("logs/edge=A/1.csv"), catalogue="logs/sizes.csv")
    assert result.rows == [(1, "b", "B", 0), (2, "a", "A", 5)]


def test_standard_input_can_be_passed_over_twice(monkeypatch):
    data = gzip.compress(b"time,video\n2,b\n1,a\nbad\n")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    trace = Trace(["-"])
    for _ in range(2):
        assert [batch.video.tolist() for batch in trace] == [["a", "b"]]
        assert (trace.report.requests, trace.report.skipped.total(), trace.progress) == (2, 1, 1)
    assert "standard input:4" in trace.report.warnings()[1]


def test_a_wrong_path_fails_before_any_reading(tmp_path):
    with pytest.raises(HrsError, match=r"absent.csv: there is no such file"):
        Trace([tmp_path / "absent.csv"])
    with pytest.raises(HrsError, match="holds no files"):
        Trace([tmp_path])


@pytest.mark.parametrize("text", ["", "time,video\n", "time,video\nsoon,a\n"])
def test_a_trace_without_requests_is_an_error(read, text):
    with pytest.raises(HrsError, match="found no requests in trace1"):
        read(text)


@settings(
    derandomize=True,
    deadline=None,
    max_examples=300,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.data())
def test_damage_anywhere_gives_valid_rows_or_a_message(read, fixtures, data):
    content = bytearray(data.draw(st.sampled_from(sorted(fixtures.iterdir()))).read_bytes())
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        content[at : at + data.draw(st.integers(0, 9))] = data.draw(
            st.binary(max_size=3) | st.text('"\n,;:/\\%[{9-', max_size=3).map(str.encode)
        )
    try:
        result = read(bytes(content))
    except HrsError as error:
        assert "trace1" in str(error)
    else:
        assert result.time == sorted(result.time)
        assert all(name.encode() for name in result.video + result.edge)


def test_a_log_that_is_given_twice_counts_once(read):
    rows = (f"{n // 3},v{n % 7},{n % 5},100,{n % 11}\n" * (1 + (n % 50 == 49)) for n in range(300))
    text = "time,video,part,bytes,client\n" + "".join(rows)
    once, twice = read(text, parts=True), read(text, text, parts=True)
    assert (len(once.rows), once.warnings) == (306, "")
    assert sorted(twice.rows) == sorted(once.rows)
    assert "Skipped 306 rows: a duplicate" in twice.warnings
