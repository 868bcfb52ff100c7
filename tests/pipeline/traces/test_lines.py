import codecs

import pytest

from pipeline.errors import HrsError
from pipeline.traces.lines import Block

pytestmark = pytest.mark.usefixtures("any_chunks")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["table.csv", "table.jsonl"])
def test_unicode_in_any_form(read, fixtures, table_rows, name, encoding):
    text = (fixtures / name).read_text("utf-8").replace("\n", "\r\n")
    result = read(text.encode(encoding))
    assert (result.rows, result.warnings) == (table_rows, "")


def test_an_unnamed_code_page_is_read_as_western_and_said_so(read, fixtures, table_rows):
    result = read((fixtures / "table.csv").read_text("utf-8").encode("cp1252"))
    assert result.rows == table_rows
    assert "trace1:2 is not UTF-8" in result.warnings
    assert "--encoding" in result.warnings


@pytest.mark.parametrize(
    ("encoding", "video"), [("gbk", "北京"), ("cp1251", "Кино"), ("sjis", "表")]
)
def test_a_named_code_page(read, encoding, video):
    result = read(f"time,video\n1,{video}\n".encode(encoding), encoding=encoding)
    assert (result.video, result.warnings) == ([video], "")


def test_a_byte_order_mark_overrules_the_named_code_page(read):
    assert read(codecs.BOM_UTF8 + "time,video\n1,é\n".encode(), encoding="gbk").video == ["é"]


@pytest.mark.parametrize(
    ("data", "encoding"),
    [
        (b"time,video\n1,\xff\n2,a\n", "utf-8"),
        (b"time,video\n1,+2AA-\n2,a\n", "utf-7"),
        ("time,video\n1,\ud800\n2,a\n".encode("utf-16", "surrogatepass"), None),
    ],
)
def test_an_id_that_is_not_text_is_a_bad_row(read, data, encoding):
    result = read(data, encoding=encoding)
    assert result.video == ["a"]
    assert "not valid text\n  trace1:2" in result.warnings


def test_an_overlong_line_is_dropped_and_later_lines_keep_their_numbers(read, monkeypatch):
    monkeypatch.setattr("pipeline.traces.lines.LONGEST_LINE", 20)
    monkeypatch.setattr("pipeline.traces.formats.detect.CHUNK_BYTES", 8)
    result = read(f"time,video\n1,{'x' * 100}\n2,a\n3\n")
    assert result.video == ["a"]
    assert [places[0][:8] for places in result.report.examples.values()] == ["trace1:2", "trace1:4"]


@pytest.mark.parametrize("encoding", ["klingon", "base64"])
def test_an_unknown_encoding(read, encoding):
    with pytest.raises(HrsError, match="--encoding"):
        read("time,video\n1,a\n", encoding=encoding)


def test_long_blank_runs_are_cut_out_and_lines_keep_their_numbers(read):
    text = "time,video\n1,a\n" + " \n\n" * 700 + "never,b\n" + "\n" * 2100 + "2,c\n"
    result = read(text)
    assert (result.video, "trace1:1403:" in result.warnings) == (["a", "c"], True)
    pieces = Block(text.encode(), 1, text.count("\n")).without_blank_runs()
    assert [piece.count for piece in pieces] == [2, 1, 1]
