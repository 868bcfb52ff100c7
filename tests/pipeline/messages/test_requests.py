import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from operators.records import Requests
from operators.stream.hashing import keys_of
from pipeline.messages.request_scanner import scan
from pipeline.messages.requests import anonymous, decode, encode

GOOD = b'{"time": 5, "video": "v"}'
seeded = settings(derandomize=True, deadline=None, max_examples=300)


def rows(requests):
    return list(
        zip(*(column.tolist() for column in list(vars(requests).values())[:5]), strict=True)
    )


def test_optional_and_unknown_fields():
    requests, reasons = decode(
        [
            GOOD,
            b'{"time": 6.5, "video": 7, "edge": 1, "size": 9, "kind": "negative", "user": [1]}',
            b'{"time": 7, "video": "007", "edge": null, "size": null, "kind": "request"}',
        ]
    )
    assert not reasons
    assert rows(requests) == [
        (5, "v", "default", 0, False),
        (6.5, "7", "1", 9, True),
        (7, "007", "default", 0, False),
    ]


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (None, "empty"),
        (b"{", "not JSON"),
        (GOOD + GOOD, "not JSON"),
        (b'{"time": 5, "video": "\xff"}', "not JSON"),
        (b'{"time": NaN, "video": "v"}', "not JSON"),
        (b'{"x": ' + b"[" * 60_000, "not JSON"),
        (b"[1]", "Expected `object`"),
        (b'{"video": "v"}', "missing required field `time`"),
        (b'{"time": 1430668839200, "video": "v"}', "Unix seconds"),
        (b'{"time": -1, "video": "v"}', "$.time"),
        (b'{"time": true, "video": "v"}', "$.time"),
        (b'{"time": 5, "video": ""}', "$.video"),
        (b'{"time": 5, "video": "%b"}' % (b"v" * 1025), "1024"),
        (b'{"time": 5, "video": %b}' % (b"9" * 1025), "1024"),
        (b'{"time": 5, "video": "v", "edge": "%b"}' % (b"e" * 257), "256"),
        (b'{"time": 5, "video": "v", "size": -1}', "$.size"),
        (b'{"time": 5, "video": "v", "kind": "other"}', "$.kind"),
        (GOOD + b" " * 65_536, "limit is 65536"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_record_gets_its_reason_and_spares_its_neighbours(value, reason):
    requests, reasons = decode([GOOD, value, GOOD])
    assert len(requests) == 2
    assert list(reasons) == [1]
    assert reason in reasons[1]


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=3,
)
objects = st.fixed_dictionaries(
    {"time": st.floats(0, 1e9) | anything, "video": st.text() | anything},
    optional={"edge": anything, "size": anything, "kind": st.just("negative") | anything},
).map(lambda fields: json.dumps(fields).encode())
mangled = st.builds(
    lambda at, noise: GOOD[:at] + noise + GOOD[at + 1 :], st.integers(0, 25), st.binary(max_size=3)
)


@seeded
@given(st.lists(st.none() | st.binary() | objects | mangled, max_size=8))
def test_every_record_is_rejected_or_read_as_the_standard_library_reads_it(values):
    requests, reasons = decode(values)
    kept = [json.loads(value) for row, value in enumerate(values) if row not in reasons]
    assert requests.video.tolist() == [str(fields["video"]) for fields in kept]
    assert requests.time.tolist() == [fields["time"] for fields in kept]
    assert all(reason.encode() for reason in reasons.values())


ids, keys = st.text(min_size=1), st.integers(-(2**63), 2**63 - 1)
columns = (
    st.floats(0, 9e9),
    ids,
    ids,
    st.integers(0, 10**12),
    st.booleans(),
    keys,
    keys,
    st.booleans(),
)


@seeded
@given(st.lists(st.tuples(*columns), min_size=1), st.booleans())
def test_decoding_undoes_encoding(given_rows, parts):
    requests, reasons = decode(encode(Requests.of(*zip(*given_rows, strict=True)), parts), parts)
    rows = [row[: len(columns)] for row in zip(*vars(requests).values(), strict=True)]
    assert (rows, reasons) == (given_rows, {})


def with_fields(*texts):
    return [GOOD[:-1] + b", " + text + b"}" for text in texts]


def test_a_part_and_a_client_become_keys():
    records = with_fields(
        b'"part": 7, "client": "a"', b'"part": "7", "client": ""', b'"part": null'
    )
    requests, _ = decode(records)
    seven, a = keys_of(np.array(["7", "a"], object))
    assert (requests.part.tolist(), requests.client.tolist()) == ([seven, seven, 0], [a, 0, 0])


def test_bytes_count_only_with_parts_and_size_only_for_a_whole_video():
    records = with_fields(
        b'"size": 9, "part": 1, "bytes": 2', b'"size": 9, "part": 1', b'"size": 9', b'"bytes": "3"'
    )
    assert decode(records)[0].size.tolist() == [9, 9, 9, 0]
    assert decode(records, parts=True)[0].size.tolist() == [2, 0, 9, 3]


@pytest.mark.parametrize("name", [b"part", b"bytes", b"client", b"whole_file"])
def test_no_value_of_a_field_for_parts_costs_the_request(name):
    odd = [b"1e999", b"-1", b"1.5", b'"\xff"', b'{"a": [1]}', b"9" * 5000, b"false", b'"NaN"']
    records = with_fields(*(b'"%b": %b' % (name, v) for v in odd))
    requests, reasons = decode(records, parts=name != b"bytes")
    assert (requests.size.tolist(), reasons) == ([0] * len(odd), {})


@pytest.mark.parametrize("reader", [decode, scan])
def test_impossible_bytes_reject_the_record(reader):
    wrong = [b"-1", b'"-1"', b"%d" % 2**63, b"1e30", b"%d" % 10**15, b"9" * 5000]
    usable = [b"%d" % 10**12, b"0", b"null", b'"-"', b'{"a": [1]}']
    fields = [b'"size": %d' % 10**15, *(b'"part": 1, "bytes": %b' % v for v in wrong + usable)]
    requests, reasons = reader(with_fields(*fields), parts=True)
    assert requests.size.tolist() == [10**12, 0, 0, 0, 0]
    assert reasons == dict.fromkeys(range(7), "a part's bytes must be from 0 to 1 TB")


@pytest.mark.parametrize(
    "record",
    [
        b'{"client": "ann", "video": "kept"}',
        b'{"video": "kept", "client": "x\\" ann',
        b'{"video": "kept", "client": {"id": 1, "name": "ann"}}',
        b"{'client': 'ann', 'video': 'kept'}",
        b'192.0.2.77 - - [10/Oct/2024:13:55:36 +0000] "GET /kept HTTP/1.1"',
        b'{"ip": "2001:db8::77", "video": "kept"}',
    ],
)
def test_a_rejected_record_loses_its_client(record):
    shown = anonymous(record)
    assert b"kept" in shown
    assert b"ann" not in shown and b"77" not in shown
