"""The records of PREFIX.requests, to and from column batches."""

import contextlib
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta

from operators.model.arrays import Texts
from operators.records import DEFAULT_EDGE, Requests

MAX_RECORD_BYTES = 65_536
MAX_VIDEO_LENGTH = 1024
MAX_EDGE_LENGTH = 256
MAX_TIME = 1e10  # the year 2286; a stamp in milliseconds is beyond it
MAX_SIZE = 2**53


Time = Annotated[float, Meta(ge=0, lt=MAX_TIME)]
Video = Annotated[str, Meta(min_length=1, max_length=MAX_VIDEO_LENGTH)]
Edge = Annotated[str, Meta(min_length=1, max_length=MAX_EDGE_LENGTH)]


class Record(msgspec.Struct, omit_defaults=True, gc=False):
    time: Time
    video: Video | int
    edge: Edge | int | None = None
    size: Annotated[int, Meta(ge=0, lt=MAX_SIZE)] | None = 0
    kind: Literal["request", "negative"] | None = None


class _Plain(msgspec.Struct, gc=False):
    """The usual record, which needs no second look at its ids, size or kind."""

    time: Time
    video: Video
    edge: Edge = DEFAULT_EDGE
    size: None = None
    kind: None = None


_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Record).decode
_decode_plain = msgspec.json.Decoder(_Plain).decode
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def encode(requests: Requests) -> list[bytes]:
    columns = [requests.time.tolist(), requests.video.tolist(), requests.edge.tolist()]
    if requests.size.any() or requests.negative.any():
        kinds = np.array([None, "negative"], object)[requests.negative.astype(int)]
        columns += [requests.size.tolist(), kinds.tolist()]
    return list(map(_encode, map(Record, *columns)))


def decode(values: Sequence[Any]) -> tuple[Requests, dict[int, str]]:
    """Return the usable records, and the reason against each of the others by its position."""
    # Each way is slower than the one before, and takes more.
    with contextlib.suppress(*_UNREADABLE, TypeError):
        if max(map(len, values), default=0) <= MAX_RECORD_BYTES:
            with contextlib.suppress(msgspec.ValidationError):
                return _plain_columns(list(map(_decode_plain, values))), {}
            return _columns(list(map(_decode, values))), {}
    verdicts = list(map(_judge, values))
    reasons = {row: verdict for row, verdict in enumerate(verdicts) if isinstance(verdict, str)}
    return _columns([verdict for verdict in verdicts if isinstance(verdict, Record)]), reasons


def reasons_against(requests: Requests) -> dict[int, str]:
    """Hold rows that did not come through Kafka to the same limits."""
    within = (
        ((requests.time >= 0) & (requests.time < MAX_TIME) & (requests.size < MAX_SIZE)).all()
        and max(map(len, requests.video.tolist()), default=0) <= MAX_VIDEO_LENGTH
        and max(map(len, requests.edge.tolist()), default=0) <= MAX_EDGE_LENGTH
    )
    return {} if within else decode(encode(requests))[1]


def _judge(value: bytes | None) -> Record | str:
    if not value:
        return "the record is empty"
    if len(value) > MAX_RECORD_BYTES:
        return f"the record has {len(value)} bytes, and the limit is {MAX_RECORD_BYTES}"
    try:
        record = _decode(value)
        record.video = _id(record.video, MAX_VIDEO_LENGTH)
        record.edge = _id(record.edge, MAX_EDGE_LENGTH)
    except msgspec.ValidationError as error:
        hint = "; times are Unix seconds" if str(error).endswith("`$.time`") else ""
        return f"{str(error)[:200]}{hint}"
    except _UNREADABLE as error:
        return f"not JSON in UTF-8: {error}"
    return record


def _plain_columns(records: list[_Plain]) -> Requests:
    count = len(records)
    return Requests.of(
        np.fromiter([record.time for record in records], np.float64, count),
        np.fromiter([record.video for record in records], object, count),
        np.fromiter([record.edge for record in records], object, count),
        np.zeros(count, np.int64),
        np.zeros(count, np.bool_),
    )


def _columns(records: list[Record]) -> Requests:
    count = len(records)
    sizes = [record.size for record in records]
    kinds = [record.kind for record in records]
    return Requests.of(
        np.array([record.time for record in records], np.float64),
        _ids([record.video for record in records], MAX_VIDEO_LENGTH),
        _ids([record.edge for record in records], MAX_EDGE_LENGTH),
        np.array([s or 0 for s in sizes], np.int64) if any(sizes) else np.zeros(count, np.int64),
        np.array(kinds, object) == "negative" if any(kinds) else np.zeros(count, np.bool_),
    )


def _ids(values: list[Any], limit: int) -> Texts:
    if set(map(type, values)) != {str}:
        values = [_id(value, limit) for value in values]
    return np.fromiter(values, object, len(values))


def _id(value: str | int | None, limit: int) -> str:
    """Make the id 7 the same as "7", and give a missing edge its default."""
    text = DEFAULT_EDGE if value is None else str(value)
    if len(text) > limit:
        raise msgspec.ValidationError(f"a numeric id has more than {limit} digits")
    return text
