import json

import pytest

from pipeline.errors import HrsError

pytestmark = pytest.mark.usefixtures("any_chunks")


def test_the_fixture(read, fixtures, table_rows):
    assert read(fixtures / "table.jsonl").rows == table_rows


def test_a_numeric_id_is_the_same_video_as_its_text(read):
    ids = ["7", '"7"', "7.0", '"007"', "123456789012345678901234567890"]
    result = read("".join(f'{{"time": 1, "video": {video}}}\n' for video in ids))
    assert result.video == ["7", "7", "7", "007", ids[-1]]


def test_optional_fields_may_first_appear_late(read):
    result = read(
        '{"time": 1, "video": "a"}\n'
        '{"video": "b", "Time": "2.5", "edge": 4, "size": 9, "kind": "negative"}\n'
    )
    assert result.rows == [(1, "a", "default", 0), (2.5, "b", "4", 9)]
    assert result.negative == [False, True]


@pytest.mark.parametrize(
    "line",
    [
        '{"time": 2, "video": "b"',
        "[2]",
        "{}",
        '{"time": true, "video": "b"}',
        '{"time": 1e999, "video": "b"}',
        '{"time": 2, "video": null}',
        '{"time": 2, "video": ["b"]}',
        '{"time": 2, "video": "\\ud800"}',
    ],
)
def test_a_bad_line_is_placed(read, line):
    result = read(f'{{"time": 1, "video": "a"}}\n\n{line}\n{{"time": 3, "video": "c"}}\n')
    assert result.video == ["a", "c"]
    assert result.report.skipped.total() == 1
    assert "trace1:3" in result.warnings


def test_a_first_record_of_another_kind_is_only_a_bad_row(read):
    result = read('{"started": true}\n{"time": 1, "video": "a"}\n')
    assert result.video == ["a"]
    assert "trace1:1" in result.warnings


def test_unknown_keys_are_listed(read):
    with pytest.raises(HrsError, match="no column for video among 'time', 'film'"):
        read('{"time": 1, "film": "a"}\n')


def test_nested_fields_are_named_with_dots(read):
    text = '{"ts": 1, "request": {"uri": "/a.mp4"}}\n'
    assert read(text, columns=("url=request.uri",)).video == ["/a.mp4"]


def test_an_array_is_refused_with_a_way_out(read):
    with pytest.raises(HrsError, match=r"one JSON document.*jq"):
        read('[\n  {\n    "time": 1,\n    "video": "a"\n  }\n]\n')


@pytest.mark.parametrize("per_line", [0, 1, 2])
def test_azure_front_door_with_and_without_its_envelope(read, per_line, any_chunks):
    def record(second, from_client, cache):
        fields = {"requestUri": f"https://cdn.example:443/v/a/{second}.ts", "pop": "AMS"}
        fields |= {"httpStatusCode": "200", "responseBytes": "9000", "cacheStatus": cache}
        return {"time": 1e9 + second, "properties": fields | {"isReceivedFromClient": from_client}}

    records = [record(1, True, "HIT"), record(2, False, "MISS")]
    records += [record(2, True, "REMOTE_HIT"), record(3, True, "PARTIAL_HIT")]
    if per_line:
        records = [{"records": records[at : at + per_line]} for at in range(0, 4, per_line)]
    result = read("".join(json.dumps(record) + "\n" for record in records), parts=True)
    assert result.rows == [(1e9 + second, "/v/a", "AMS", 9000) for second in (1, 2, 3)]
    assert result.trace.served() == (2, 1, 18000, 9000)
