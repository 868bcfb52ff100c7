"""Read the usual records of PREFIX.requests in compiled code, without a Python object for each.

A usual record is a flat JSON object with no escapes, exponents or repeated fields. Any other is
left to `requests.decode`, which defines what a record means, and says why one is bad.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from operators.model.arrays import Bytes, Flags, Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.records import DEFAULT_EDGE
from operators.stream.hashing import hash_all
from operators.stream.names import Names
from operators.stream.requests import KeyedRequests
from pipeline.common.swar import find_string_end, load_word
from pipeline.messages.cache_status import read_cache_status
from pipeline.messages.requests import (
    MAX_EDGE_LENGTH,
    MAX_PART_BYTES,
    MAX_RECORD_BYTES,
    MAX_SIZE,
    MAX_TIME,
    MAX_VIDEO_LENGTH,
    decode,
)
from pipeline.urls.positions import split_positions

# The words that the scanner knows: the fields first, then values.
_WORDS = (
    "time", "video", "edge", "part", "client", "rendition", "cache",
    "size", "kind", "bytes", "whole_file", "position",
)  # fmt: skip
_FIELDS = len(_WORDS)
_WORDS_AND_VALUES = (*_WORDS, "request", "negative", "true", "false", "null")
_TIME, _VIDEO, _EDGE, _PART, _CLIENT, _RENDITION, _CACHE = range(7)
_SIZE, _KIND, _BYTES, _WHOLE_FILE, _POSITION = range(7, _FIELDS)
_REQUEST, _NEGATIVE, _TRUE, _FALSE, _NULL = range(_FIELDS, len(_WORDS_AND_VALUES))
# Words are compared as two 64-bit numbers, padded with zeros. A mask does that to the text.
_WIDTH = 16
_SPELLING = np.array(_WORDS_AND_VALUES, f"S{_WIDTH}").view(np.uint64).reshape(-1, 2)
_MASKS = (np.tri(_WIDTH + 1, _WIDTH, -1, np.uint8) * 255).view(np.uint64)  # by length

# A value is one of these, or _TRUE, _FALSE or _NULL.
_UNUSUAL, _ABSENT, _TEXT, _INTEGER, _DECIMAL = range(5)
_QUOTE, _COLON, _COMMA, _OPEN, _CLOSE, _POINT, _ZERO, _HASH = b'":,{}.0#'
_HEX = np.array([b"0123456789abcdef".find(byte) for byte in range(256)])
_MOST_DIGITS = 18
_DEFAULT_LENGTH = len(DEFAULT_EDGE)


def scan(
    values: Sequence[bytes | None], parts: bool = False, partial: bool = False
) -> tuple[KeyedRequests, dict[int, str]]:
    """Return what `decode` does, with keys, and with ids as bytes."""
    requests, usual = _scan_usual(values, parts, partial)
    if usual.all():
        return requests, {}
    others = np.flatnonzero(~usual)
    decoded, reasons = decode([values[row] for row in others.tolist()], parts, partial)
    rows = np.concatenate([np.flatnonzero(usual), np.delete(others, list(reasons))])
    both = KeyedRequests.concat([requests[usual], KeyedRequests.of(decoded)])
    return both[np.argsort(rows)], {int(others[row]): why for row, why in reasons.items()}


def _scan_usual(values: Sequence[Any], parts: bool, partial: bool) -> tuple[KeyedRequests, Flags]:
    """Return a row for every value, and which rows are valid. The others need `decode`."""
    try:
        text, lengths = _joined(values)
    except (TypeError, UnicodeDecodeError):
        text, lengths = _joined([value if _is_text(value) else b"" for value in values])
    count = len(values)
    time, size, position = np.zeros(count), np.zeros(count, np.int64), np.zeros(count, np.int64)
    usual, negative, whole_file = (np.zeros(count, np.bool_) for _ in range(3))
    # The start and length in `text` of the fields from _VIDEO to _CACHE.
    spans = np.zeros((_CACHE, 2, count), np.int64)
    found = np.empty((_FIELDS, 3), np.int64)
    _scan(text, lengths, parts, found, usual, time, size, negative, whole_file, position, spans)
    video, edge = (Names.within(text, *span).packed() for span in spans[:2])
    (part, is_key), (client, _) = (_keys(text, *span) for span in spans[2:4])
    columns = _positions(text, spans[2], is_key, spans[4], position) if partial else {}
    requests = KeyedRequests.with_defaults(
        due=time,
        time=time,
        video_key=video.keys(),
        edge_key=edge.keys(),
        video=video,
        edge=edge,
        size=size,
        negative=negative,
        part=part,
        client=client,
        whole_file=whole_file,
        cache_status=_cache_statuses(text, *spans[5]),
        **columns,
    )
    return requests, usual


def _positions(
    text: Bytes, part: Ints, is_key: Flags, rendition: Ints, position: Ints
) -> dict[str, Any]:
    """Take the stated rendition and position of a part that is a key, and split other names."""
    stated = Names.within(text, rendition[0], rendition[1] * is_key).packed()
    position = position * (stated.lengths > 0)
    if not (lengths := part[1] * ~is_key).any():
        return {"rendition": stated, "position": position}
    found, numbers = split_positions(Names.within(text, part[0], lengths))
    if is_key.any():
        found = Names.concat([found, stated]).take(np.arange(len(found)) + len(found) * is_key)
    return {"rendition": found, "position": position + numbers}


def _cache_statuses(text: Bytes, starts: Ints, lengths: Ints) -> Ints:
    statuses, stated = np.zeros(len(starts), np.int8), np.flatnonzero(lengths)
    if len(stated):
        words = Names.within(text, starts[stated], lengths[stated])
        keys = words.keys()
        distinct = np.unique(keys)
        kinds, examples = distinct.searchsorted(keys), np.empty(len(distinct), np.int64)
        examples[kinds] = np.arange(len(keys))
        statuses[stated] = np.array([*map(read_cache_status, words[examples])], np.int8)[kinds]
    return statuses


def _joined(values: Sequence[bytes]) -> tuple[Bytes, Ints]:
    """Join the default edge and the values, each followed by a zero byte that stops all loops.

    More zeros at the end leave room to read a whole word from any position.
    """
    text = bytearray(1).join([DEFAULT_EDGE.encode(), *values, bytes(_WIDTH)])
    if not text.isascii():
        text.decode()
    return np.frombuffer(text, np.uint8), np.fromiter(map(len, values), np.int64, len(values))


def _is_text(value: bytes | None) -> bool:
    return value is not None and value.decode(errors="ignore").encode() == value


def _keys(text: Bytes, starts: Ints, lengths: Ints) -> tuple[Ints, Flags]:
    """Return the keys, and which of them were written as keys."""
    keys, is_key = np.zeros(len(starts), np.int64), np.zeros(len(starts), np.bool_)
    _read_written_keys(text, starts, lengths, keys, is_key)
    if len(named := np.flatnonzero(lengths * ~is_key)):
        keys[named] = hash_all(text, starts[named], lengths[named])
    return keys, is_key


@compiled
def _read_written_keys(text: Bytes, starts: Ints, lengths: Ints, keys: Ints, is_key: Flags) -> None:
    for row in range(len(keys)):
        if lengths[row] == 17 and text[starts[row]] == _HASH:
            key, lowest = 0, 0
            for at in range(starts[row] + 1, starts[row] + 17):
                digit = _HEX[_byte(text, at)]
                key, lowest = key << 4 | digit, min(lowest, digit)
            if lowest == 0:
                keys[row], is_key[row] = key, True


@compiled
def _scan(
    text: Bytes,
    lengths: Ints,
    parts: bool,
    found: Ints,
    usual: Flags,
    time: Floats,
    size: Ints,
    negative: Flags,
    whole_file: Flags,
    position: Ints,
    spans: Ints,
) -> None:
    end = _DEFAULT_LENGTH
    for row in range(len(lengths)):
        start, end = end + 1, end + 1 + lengths[row]
        spans[0, 1, row] = spans[1, 1, row] = _DEFAULT_LENGTH
        if lengths[row] > MAX_RECORD_BYTES or _find_fields(text, start, found) != end:
            continue
        time[row] = _seconds(text, found[_TIME, 0], found[_TIME, 1], found[_TIME, 2])
        whole, stated = _size(text, found, _SIZE), _size(text, found, _BYTES)
        kind = found[_KIND, 0]
        if kind == _TEXT:
            kind = _word(text, found[_KIND, 1], found[_KIND, 2], _REQUEST, _TRUE)
        if not (
            0 <= time[row] < MAX_TIME
            and whole >= 0
            and stated >= 0
            and not (parts and max(whole, stated) > MAX_PART_BYTES)
            and (_is_missing(kind) or kind in (_REQUEST, _NEGATIVE))
            and _is_id(found, _VIDEO, MAX_VIDEO_LENGTH)
            and (_is_missing(found[_EDGE, 0]) or _is_id(found, _EDGE, MAX_EDGE_LENGTH))
            and (_is_missing(found[_PART, 0]) or _is_id(found, _PART, MAX_VIDEO_LENGTH))
            and (_is_missing(found[_CLIENT, 0]) or _is_id(found, _CLIENT, MAX_VIDEO_LENGTH))
            and (_is_missing(found[_RENDITION, 0]) or _is_short(found, _RENDITION))
            and (_is_missing(found[_CACHE, 0]) or _is_short(found, _CACHE))
            # Whether these name a part depends on their digits.
            and not (parts and whole and not stated and not _is_missing(found[_PART, 0]))
        ):
            continue
        usual[row] = True
        size[row] = stated if parts and stated else whole
        negative[row], whole_file[row] = kind == _NEGATIVE, found[_WHOLE_FILE, 0] == _TRUE
        if found[_POSITION, 0] == _INTEGER:
            position[row] = _number(text, found[_POSITION, 1], found[_POSITION, 2])
        if found[_RENDITION, 0] != _TEXT:
            found[_RENDITION, 0] = _ABSENT
        for field in range(_VIDEO, _CACHE + 1):
            if not _is_missing(found[field, 0]):
                spans[field - _VIDEO, 0, row] = found[field, 1]
                spans[field - _VIDEO, 1, row] = found[field, 2] - found[field, 1]


@inlined
def _find_fields(text: Bytes, at: int, found: Ints) -> int:
    """Note each field's kind of value, start and end. Return where the object ends, or -1."""
    for field in range(_FIELDS):
        found[field, 0] = _ABSENT
    at, opener = _past_spaces(text, at), _OPEN
    while _byte(text, at) == opener:
        kind, start, end, at = _value(text, at + 1)
        if kind != _TEXT or _byte(text, at) != _COLON:
            return -1
        field = _word(text, start, end, 0, _FIELDS)
        kind, start, end, at = _value(text, at + 1)
        if kind == _UNUSUAL or (field >= 0 and found[field, 0] != _ABSENT):
            return -1
        if field >= 0:
            found[field, 0], found[field, 1], found[field, 2] = kind, start, end
        opener = _COMMA
    return _past_spaces(text, at + 1) if _byte(text, at) == _CLOSE else -1


@inlined
def _value(text: Bytes, at: int) -> tuple[int, int, int, int]:
    """Return a value's kind, start and end, and where the next token starts."""
    start = end = _past_spaces(text, at)
    if _byte(text, start) == _QUOTE:
        end = find_string_end(text, start + 1)
        if _byte(text, end) != _QUOTE:
            return _UNUSUAL, 0, 0, end
        return _TEXT, start + 1, end, _past_spaces(text, end + 1)
    end, kind = _past_digits(text, start), _INTEGER
    if end == start:
        while 97 <= _byte(text, end) <= 122:
            end += 1
        kind = max(_word(text, start, end, _TRUE, _NULL + 1), _UNUSUAL)
    elif end - start > _MOST_DIGITS or (end - start > 1 and _byte(text, start) == _ZERO):
        kind = _UNUSUAL
    elif _byte(text, end) == _POINT:
        point, end = end, _past_digits(text, end + 1)
        kind = _DECIMAL if 1 < end - point <= _MOST_DIGITS else _UNUSUAL
    return kind, start, end, _past_spaces(text, end)


@inlined
def _seconds(text: Bytes, kind: int, start: int, end: int) -> float:
    """Return the nearest float, or -1 if this fast method might round it wrongly."""
    if kind != _INTEGER and kind != _DECIMAL:
        return -1.0
    point = _past_digits(text, start)
    whole, fraction, scale = _number(text, start, point), _number(text, point + 1, end), 1
    for _ in range(point + 1, end):
        scale *= 10
    if end - start <= 16:
        return (whole * scale + fraction) / scale
    # Nine decimals never come so near a tie between floats of this size as to round onto it.
    return whole + fraction / scale if scale <= 10**9 and whole >= 2**23 else -1.0


@inlined
def _size(text: Bytes, found: Ints, field: int) -> int:
    """Return 0 for none, and -1 for an unusual one."""
    if found[field, 0] != _INTEGER:
        return 0 if _is_missing(found[field, 0]) else -1
    size = _number(text, found[field, 1], found[field, 2])
    return size if size < MAX_SIZE else -1


@inlined
def _is_id(found: Ints, field: int, longest: int) -> bool:
    kind = found[field, 0]
    return kind in (_INTEGER, _TEXT) and 0 < found[field, 2] - found[field, 1] <= longest


@inlined
def _is_short(found: Ints, field: int) -> bool:
    return found[field, 2] - found[field, 1] <= MAX_VIDEO_LENGTH


@inlined
def _is_missing(kind: int) -> bool:
    return kind in (_ABSENT, _NULL)


@inlined
def _word(text: Bytes, start: int, end: int, first: int, beyond: int) -> int:
    """Return which of the words from `first` up to `beyond` the text is, or -1."""
    length = np.uint64(min(end - start, _WIDTH))
    head = load_word(text, np.uint64(start)) & _MASKS[length, 0]
    tail = load_word(text, np.uint64(start + 8)) & _MASKS[length, 1]
    for word in range(first, beyond):
        if _SPELLING[word, 0] == head and _SPELLING[word, 1] == tail:
            return word
    return -1


@inlined
def _number(text: Bytes, start: int, end: int) -> int:
    number = 0
    for at in range(start, end):
        number = number * 10 + _byte(text, at) - _ZERO
    return number


@inlined
def _past_digits(text: Bytes, at: int) -> int:
    while _ZERO <= _byte(text, at) <= _ZERO + 9:
        at += 1
    return at


@inlined
def _past_spaces(text: Bytes, at: int) -> int:
    while _byte(text, at) <= 32 and _byte(text, at) in (32, 10, 13, 9):
        at += 1
    return at


@inlined
def _byte(text: Bytes, at: int) -> Any:
    """An unsigned index spares Numba's check for a negative one."""
    return np.int64(text[np.uint64(at)])
