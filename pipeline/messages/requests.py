"""The records of PREFIX.requests, to and from column batches.

A `part` or a `client` becomes a 64-bit key at once, so its text goes no further. A key is written
as `#` and 16 hex digits, which is read back as that very key. As a key shows no position, the
fields `rendition` and `position` go with it.
"""

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
import xxhash
from msgspec import Meta, Raw

from operators.model.arrays import Ints, Texts
from operators.records import ALL_EDGES, DEFAULT_EDGE, Requests
from operators.stream.names import Names
from pipeline.common.addresses import hide_addresses
from pipeline.messages.cache_status import WORDS, read_cache_status
from pipeline.urls.positions import MOST_DIGITS, split_positions

MAX_RECORD_BYTES = 65_536
MAX_VIDEO_LENGTH = 1024
MAX_EDGE_LENGTH = 256
MAX_TIME = 1e10  # the year 2286; a stamp in milliseconds is beyond it
MAX_SIZE = 2**53
MAX_PART_BYTES = 10**12  # one wrong size beyond this would outweigh an edge's traffic for good
IMPOSSIBLE_BYTES = "a part's bytes must be from 0 to 1 TB"
SMALLEST_FRACTIONAL_SIZE = 100  # bytes; a size such as 1.5 is in some other unit

Time = Annotated[float, Meta(ge=0, lt=MAX_TIME)]
Video = Annotated[str, Meta(min_length=1, max_length=MAX_VIDEO_LENGTH)]
Edge = Annotated[str, Meta(min_length=1, max_length=MAX_EDGE_LENGTH)]
Size = Annotated[int, Meta(ge=0, lt=MAX_SIZE)]

_ABSENT = Raw()
WRITTEN_KEY = re.compile("#[0-9a-f]{16}")
_NUMBER = re.compile(rb'"?(-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?)"?')
_CLIENT = re.compile(rb"""(client\\?["']?\s*[:=]\s*)("(?:[^"\\]|\\.)*"?|[\[{].*|[^,}]*)""", re.S)


class _Record(msgspec.Struct, gc=False):
    time: Time
    video: Video | int
    edge: Edge | int | None = None
    size: Size | None = 0
    kind: Literal["request", "negative", "pin"] | None = None
    # Producers may have fields of their own by these names, so only a number in `bytes` can
    # reject a record.
    part: Raw = _ABSENT
    bytes: Raw = _ABSENT
    client: Raw = _ABSENT
    whole_file: Raw = _ABSENT
    rendition: Raw = _ABSENT
    position: Raw = _ABSENT
    cache: Raw = _ABSENT
    until: Raw = _ABSENT  # of a pin

    def __post_init__(self) -> None:
        if self.kind == "pin":
            if _read(_decode_time, self.until, None) is None:
                raise ValueError("a pin needs `until`, in Unix seconds")
            self.edge = ALL_EDGES if self.edge is None else self.edge


class _Written(msgspec.Struct, omit_defaults=True, gc=False):
    time: float
    video: str
    edge: str
    size: int = 0
    kind: str | None = None
    part: str | None = None
    bytes: int = 0
    client: str | None = None
    whole_file: bool = False
    rendition: str = ""
    position: int = 0
    cache: str | None = None
    until: float = 0


_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(_Record).decode
_decode_id = msgspec.json.Decoder(str | int | None).decode
_decode_size = msgspec.json.Decoder(Annotated[float, Meta(ge=0, lt=MAX_SIZE)], strict=False).decode
_decode_time = msgspec.json.Decoder(Time).decode
_decode_rendition = msgspec.json.Decoder(Video).decode
_decode_position = msgspec.json.Decoder(Annotated[int, Meta(ge=0, lt=10**MOST_DIGITS)]).decode
_KINDS = np.array([None, "negative", "pin"], object)
_STATUSES = np.array([WORDS[status] for status in range(len(WORDS))], object)
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def encode(requests: Requests, parts: bool = False) -> list[bytes]:
    """With `parts`, a row's size is that of its part, and is written as `bytes`."""
    r, is_pin = requests, requests.pinned_until != 0
    columns = [r.time.tolist(), r.video.tolist(), r.edge.tolist()]
    optional = (r.size, r.negative, r.part, r.client, r.whole_file, r.cache_status, is_pin)
    if any(column.any() for column in optional):
        of_part = ~is_pin & parts
        columns += [
            (r.size * ~of_part).tolist(),
            _KINDS[np.where(is_pin, 2, r.negative)].tolist(),
            _written(r.part),
            (r.size * of_part).tolist(),
            _written(r.client),
            r.whole_file.tolist(),
            r.rendition.tolist(),
            r.position.tolist(),
            _STATUSES[r.cache_status].tolist(),
        ]
    if is_pin.any():
        columns.append([until or 0 for until in r.pinned_until.tolist()])
    return list(map(_encode, map(_Written, *columns)))


def decode(
    values: Sequence[Any], parts: bool = False, partial: bool = False
) -> tuple[Requests, dict[int, str]]:
    """Return the usable records, and for each other record's index why it is rejected.

    Renditions and positions are read only with `partial`.
    """
    with contextlib.suppress(*_UNREADABLE, TypeError):
        if max(map(len, values), default=0) <= MAX_RECORD_BYTES:
            usual = list(map(_decode, values))
            if not (parts and any(map(_has_impossible_bytes, usual))):
                return _columns(usual, parts, partial), {}
    results = [_decode_one(value, parts) for value in values]
    reasons = {row: result for row, result in enumerate(results) if isinstance(result, str)}
    records = [result for result in results if isinstance(result, _Record)]
    return _columns(records, parts, partial), reasons


def key_of(name: str) -> int:
    """Return the unsigned key of a part or a client, or 0 for no name."""
    if WRITTEN_KEY.fullmatch(name):
        return int(name[1:], 16)
    return xxhash.xxh3_64_intdigest(name.encode()) if name else 0


def anonymous(record: bytes) -> bytes:
    """Blank out the client of a record, however broken, and anything like an IP address."""
    text = _CLIENT.sub(rb'\1"[client]"', record).decode("latin-1")
    return hide_addresses(text, "[address]").encode("latin-1")


def _decode_one(value: bytes | None, parts: bool) -> _Record | str:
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
    return IMPOSSIBLE_BYTES if parts and _has_impossible_bytes(record) else record


def _has_impossible_bytes(record: _Record) -> bool:
    number = _NUMBER.fullmatch(bytes(record.bytes))
    size = float(number[1]) if number else 0
    if not (size or record.kind == "pin" or _key(record.part or Raw(b"null"))):
        size = record.size or 0
    return not 0 <= size <= MAX_PART_BYTES


def _columns(records: list[_Record], parts: bool, partial: bool) -> Requests:
    part = _keys([record.part for record in records])
    size = np.array([record.size or 0 for record in records], np.int64)
    if parts:
        # `size` is the whole video's, so it is used only for a record that names no part.
        stated = np.array([_size(record.bytes) for record in records], np.int64)
        size = np.where((stated == 0) & (part == 0), size, stated)
    rendition, position = _positions(records) if partial else ("", 0)
    return Requests.of(
        [record.time for record in records],
        _ids([record.video for record in records], MAX_VIDEO_LENGTH),
        _ids([record.edge for record in records], MAX_EDGE_LENGTH),
        size,
        [record.kind == "negative" for record in records],
        part,
        _keys([record.client for record in records]),
        [bytes(record.whole_file) == b"true" for record in records],
        rendition,
        position,
        [read_cache_status(_scalar(record.cache)) for record in records],
        # An `until` of 0 unpins like any other past time, but 0 here would mean a request.
        [max(_decode_time(r.until), 1) if r.kind == "pin" else 0 for r in records],
    )


def _positions(records: list[_Record]) -> tuple[Any, Any]:
    names = [str(_read(_decode_id, record.part, "")) for record in records]
    found, positions = split_positions(Names.of(n * (len(n) <= MAX_VIDEO_LENGTH) for n in names))
    renditions = found.texts()
    for row, (name, record) in enumerate(zip(names, records, strict=True)):
        if WRITTEN_KEY.fullmatch(name):
            renditions[row] = _read(_decode_rendition, record.rendition, "")
            positions[row] = _read(_decode_position, record.position, 0) if renditions[row] else 0
    return renditions, positions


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


def _read(decode_field: Callable[[Raw], Any], value: Raw, default: Any) -> Any:
    """Return the value of an optional field, or the default if it is absent or of no use."""
    try:
        return decode_field(value) if value else default
    except _UNREADABLE:
        return default


def _size(value: Raw) -> int:
    size = _read(_decode_size, value, 0.0)
    return round(size) if size.is_integer() or size >= SMALLEST_FRACTIONAL_SIZE else 0


def _scalar(value: Raw) -> str:
    """Return a string's text, or the JSON of any other value."""
    return _read(_decode_rendition, value, None) or bytes(value).decode(errors="replace")


def _keys(values: list[Raw]) -> Ints:
    return np.array([_key(value) if value else 0 for value in values], np.uint64).view(np.int64)


def _key(value: Raw) -> int:
    try:
        name = _decode_id(value)
    except _UNREADABLE:
        return xxhash.xxh3_64_intdigest(bytes(value))
    return 0 if name is None else key_of(str(name))


def _written(keys: Ints) -> list[str | None]:
    return [f"#{key:016x}" if key else None for key in keys.view(np.uint64).tolist()]
