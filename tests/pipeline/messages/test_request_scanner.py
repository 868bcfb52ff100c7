import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from operators.records import Requests
from operators.stream.requests import KeyedRequests
from pipeline.messages.request_scanner import scan
from pipeline.messages.requests import decode, encode


def columns(requests):
    return {name: column.tolist() for name, column in vars(requests).items()}


def assert_read_alike(values, parts):
    (scanned, reasons), (decoded, expected) = (
        scan(values, parts, parts),
        decode(values, parts, parts),
    )
    assert (columns(scanned), reasons) == (columns(KeyedRequests.of(decoded)), expected)


ODD = [
    *("0", "00", "07", "-0", "-1", "1.", ".5", "1e3", "1.5", "9" * 18, "9" * 19, str(2**53)),
    *("true", "false", "null", "nul", "nulls", "NaN", "[]", "{}", '{"time": 1}', '"7"', '""'),
    *('"request"', '"negative"', '"true"', r'"a\"b"', r'"\u00e9"', '"é"', '"\t"', '"\x7f"'),
    *('"#0123456789abcdef"', '"#0123456789ABCDEF"', '"#0000000000000000"', '"#ffffffffffffffff"'),
    *(json.dumps(letter * n, ensure_ascii=False) for letter in "vé" for n in (256, 257, 1025)),
]
ODD += ['"pin"', '"2/17"', '"TCP_MISS"', '"hit"']
NAMES = ["time", "video", "edge", "size", "kind", "part", "bytes", "client", "whole_file", "times"]
NAMES += ["rendition", "position", "cache", "until"]
NAMES += ["", "tim", "positions", "whole_fil", "whole_filE", "whole_file_or_a_part"]


@pytest.mark.parametrize("parts", [False, True])
def test_each_odd_value_of_each_field_is_read_as_msgspec_reads_it(parts):
    usual = [{"time": "5", "video": '"v"'}, {"time": "5", "video": "7", "size": "9", "part": "1"}]
    usual += [{"time": "5", "video": "7", "part": '"#0123456789abcdef"', "rendition": '"*.ts"'}]
    objects = [fields | {name: odd} for fields in usual for name in NAMES for odd in ODD]
    texts = ("{" + ",".join(f'"{k}":{v}' for k, v in fields.items()) + "}" for fields in objects)
    assert_read_alike([text.encode() for text in texts], parts)


spaces = st.sampled_from(["", "", " ", "\r\n\t"])
members = st.builds(
    '{}"{}"{}:{}{}'.format, spaces, st.sampled_from(NAMES), spaces, spaces, st.sampled_from(ODD)
)
objects = st.builds(
    lambda more, end: ("{" + ",".join(['"time": 5, "video": "v"', *more]) + "}" + end).encode(),
    st.lists(members, max_size=3),
    spaces,
)
mangled = st.builds(
    lambda text, at, noise: text[: at % len(text)] + noise + text[at % len(text) + 1 :],
    objects,
    st.integers(0, 99),
    st.binary(max_size=2) | st.sampled_from([b'"', b",", b"}", b"}{", b"\\", b"\0"]),
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(objects | mangled | st.none() | st.binary(), max_size=8), st.booleans())
def test_any_batch_is_read_as_msgspec_reads_it(values, parts):
    assert_read_alike(values, parts)


def test_times_are_rounded_as_python_rounds_them():
    chance = np.random.default_rng(1)
    wholes = (10 ** chance.uniform(0, 10, 50_000)).astype(int)
    decimals = chance.integers(1, 13, len(wholes))
    fractions = chance.integers(0, 10**decimals)
    texts = [f"{w}.{f:0{d}}" for w, f, d in zip(wholes, fractions, decimals, strict=True)]
    requests, _ = scan([b'{"time":%b,"video":1}' % text.encode() for text in texts])
    assert requests.time.tolist() == list(map(float, texts))


def test_what_replay_and_plain_producers_send_needs_no_second_decoder(monkeypatch):
    requests = Requests.of([1704067219.2923455, 7], ["v", "é"], "A", 9, True, -5, 3, True)
    values = [
        *encode(requests, parts=True),
        json.dumps({"time": 1, "video": 2, "x": None}).encode(),
    ]
    expected = columns(KeyedRequests.of(decode(values, parts=True)[0]))
    monkeypatch.delattr("pipeline.messages.request_scanner.decode")
    assert columns(scan(values, parts=True)[0]) == expected
