import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from operators.records import Requests
from pipeline.kafka.requests import decode, encode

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


ids = st.text(min_size=1)


@seeded
@given(
    st.lists(
        st.tuples(st.floats(0, 9e9), ids, ids, st.integers(0, 2**40), st.booleans()), min_size=1
    )
)
def test_decoding_undoes_encoding(given_rows):
    requests, reasons = decode(encode(Requests.of(*zip(*given_rows, strict=True))))
    assert (rows(requests), reasons) == (given_rows, {})
