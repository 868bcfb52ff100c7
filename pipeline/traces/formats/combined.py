"""The combined and common access logs of nginx, Apache and Varnish, and their variations.

A line is split into words, "quoted text" and [bracketed text], and each role is told by its shape
and its neighbours. So fields may be added anywhere, and every line is judged by itself.
"""

import re
from collections.abc import Iterator
from http import HTTPStatus
from typing import Any

import numpy as np

from operators.model.arrays import Bytes, Flags, Ints
from operators.model.compiled import compiled, inlined
from pipeline.common.swar import U, find_any
from pipeline.traces.arrow_text import as_bytes, cut
from pipeline.traces.cells import Cells
from pipeline.traces.columns import Roles
from pipeline.traces.diagnostics.report import FileReport
from pipeline.traces.lines import Block
from pipeline.traces.numbers import SEGMENT_BYTES

ROLES = (
    "client", "time", "url", "status", "bytes", "agent",
    "user", "forwarded", "host", "cache", "range", "content_range", "length", "slice", "cache_key",
)  # fmt: skip
CLIENT, TIME, URL, STATUS, BYTES, AGENT = range(6)
USER, FORWARDED, HOST, CACHE, RANGE, CONTENT_RANGE, LENGTH, SLICE, CACHE_KEY = range(6, 15)
NUMBERS = 3  # after the first, which may be the response's bytes in its place
LATER_NUMBER = len(ROLES)
SEGMENT = re.compile(r"\.(ts|m4s|cmfv|m4f|mp4)\b")
REASON = "the line is not in the combined log format; describe it with --line-format"

START, END, MARK = range(3)  # of a word: where its text lies, and the mark that opened it
MOST_WORDS = 64
NONE = -1
SPACE, TAB, NEWLINE, QUOTE, BACKSLASH, OPENING, CLOSING = b' \t\n"\\[]'
DASH, DOT, COLON, COMMA, EQUALS, SLASH = b"-.:,=/"
CACHE_WORDS = (
    "hit miss expired stale updating revalidated bypass pass hitpass hitmiss pipe synth "
    "tcp_hit tcp_miss tcp_mem tcp_refresh tcp_ims"
)
_CACHE_WORDS = np.array(
    [int.from_bytes(w[:7].replace("_", "\x7f").encode()) for w in CACHE_WORDS.split()]
)
_BYTES, _HOST = int.from_bytes(b"bytes"), int.from_bytes(b"host")
_LENGTH = int.from_bytes(b"length=")
_SLICE, _KEY = int.from_bytes(b"slice="), int.from_bytes(b" key=")
_STATUSES = np.array([*HTTPStatus, 444, 494, 495, 496, 497, 499], np.int64)


class Combined:
    def __init__(self, file: FileReport, roles: Roles) -> None:
        self._file, self._wants_headers = file, roles.wants_headers
        file.columns = {role: role for role in (*ROLES[:USER], "method")}
        file.unpadded = ROLES
        self._bytes: int | None = None  # which number is the response's, once a segment has shown

    def parse(self, block: Block, final: bool) -> Iterator[Cells]:
        data, spans = as_bytes(block.data), scan(block)
        lines, fits = block.first + np.arange(block.count), spans[1, STATUS] > 0
        if not fits.all():
            block.refuse(~fits, REASON, self._file)
            lines, spans = lines[fits], spans[:, :, fits]
        if self._bytes is None:
            self._bytes = self._find_bytes(data, spans)
        spans[:, BYTES] = spans[:, self._bytes or BYTES]
        columns = {
            role: cut(data, spans[0, at], spans[1, at])
            for at, role in enumerate(ROLES)
            if at < USER or spans[1, at].any()
        }
        self._file.columns |= {role: role for role in columns}
        if self._wants_headers:
            ends = np.flatnonzero(data[: len(block.data)] == NEWLINE)[fits]
            columns["headers"] = cut(data, np.maximum(spans[1, AGENT], spans[1, STATUS]), ends)
        yield Cells(self._file, lines, columns)

    def _find_bytes(self, data: Bytes, spans: Ints) -> int | None:
        """Of several numbers after the status, choose the one that behaves like a file's size."""
        places = [BYTES, *range(LATER_NUMBER, LATER_NUMBER + NUMBERS)]
        if not spans[1, LATER_NUMBER].any():
            return None
        urls, codes, *numbers = (
            cut(data, spans[0, at, :2000], spans[1, at, :2000]).to_pylist()
            for at in (URL, STATUS, *places)
        )
        rows = [n for n, url in enumerate(urls) if codes[n][:2] == "20" and SEGMENT.search(url)]
        if not rows:
            return None

        def merit(texts: list[str]) -> tuple[bool, bool]:
            sizes = [int(texts[n].partition(".")[0][:18].strip("-") or 0) for n in rows]
            whole = [
                (urls[n], size) for n, size in zip(rows, sizes, strict=True) if codes[n] == "200"
            ]
            repeats = len(whole) - len(dict(whole))
            is_steady = len(whole) - len(set(whole)) > repeats / 2 > 2
            return int(np.median(sizes)) in SEGMENT_BYTES, is_steady

        merits = list(map(merit, numbers))
        best = merits.index(max(merits)) if max(merits)[0] else 0
        if best:
            self._file.report.notes["bytes field"] = (
                f"Number {best + 1} after the status is taken for the response's bytes, as the "
                "first is not like a segment's size. If that is wrong, give --line-format."
            )
        return places[best]


def scan(block: Block) -> Ints:
    """Return the starts and the ends of each role in each line; 0 where it has none."""
    spans = np.zeros((2, len(ROLES) + NUMBERS, block.count), np.int32)
    if b'"' in block.data:  # most tables have no quote, and so need not wait for the compiler
        _scan(as_bytes(block.data), np.empty((MOST_WORDS, 3), np.int64), spans)
    return spans


def fitting(block: Block) -> Flags:
    return scan(block)[1, STATUS] > 0


@compiled
def _scan(data: Bytes, words: Ints, spans: Ints) -> None:
    at = 0
    for line in range(spans.shape[2]):
        count, at = _split(data, at, words)
        time, request, status = _find_core(data, words, count)
        if status != NONE:
            _put(spans, TIME, line, words, time)
            _trim(data, words, request)
            _put(spans, URL, line, words, request)
            _put(spans, STATUS, line, words, status)
            _find_client(data, words, time, request, spans, line)
            _find_rest(data, words, count, (time, request, status), spans, line)


@inlined
def _put(spans: Ints, role: int, line: int, words: Ints, word: int) -> None:
    spans[0, role, line], spans[1, role, line] = words[word, START], words[word, END]


@inlined
def _trim(data: Bytes, words: Ints, word: int) -> None:
    while words[word, START] < words[word, END] and data[words[word, START]] == SPACE:
        words[word, START] += 1
    while words[word, START] < words[word, END] and data[words[word, END] - 1] == SPACE:
        words[word, END] -= 1


@inlined
def _split(data: Bytes, at: int, words: Ints) -> tuple[int, int]:
    """Fill `words` from the line at `at`. Return their number, and where the next line starts."""
    count = 0
    while True:
        while data[U(at)] == SPACE or data[U(at)] == TAB:
            at += 1
        if data[U(at)] == NEWLINE:
            return count, at + 1
        start, mark = at, data[U(at)]
        end = _closing(data, at + 1) if mark == OPENING else NONE
        if end != NONE:
            start, at = start + 1, end + 1
        else:
            while data[U(at)] > QUOTE or not _ends_a_word(data, start, at):
                at += 1
            end, mark = at, 0
            if data[U(at)] == QUOTE:  # alone, or after a name as in range="bytes=0-"
                mark, start = QUOTE if at == start else EQUALS, at + 1
                end = _closing_quote(data, start)
                at = end + (data[U(end)] == QUOTE)
        if count < MOST_WORDS:
            words[count, START], words[count, END], words[count, MARK] = start, end, mark
            count += 1


@inlined
def _ends_a_word(data: Bytes, start: int, at: int) -> bool:
    if data[U(at)] == QUOTE:
        return at == start or data[at - 1] == EQUALS
    return data[U(at)] == SPACE or data[U(at)] == TAB or data[U(at)] == NEWLINE


@inlined
def _closing(data: Bytes, at: int) -> int:
    """Find the bracket that closes a word. That of an address, as in [::1]:80, does not."""
    at = find_any(data, at, CLOSING, QUOTE, NEWLINE)
    return at if data[at] == CLOSING and data[at + 1] != COLON else NONE


@inlined
def _closing_quote(data: Bytes, at: int) -> int:
    while True:
        at = find_any(data, at, QUOTE, BACKSLASH, NEWLINE)
        if data[U(at)] != BACKSLASH:
            return at
        at += 1 if data[at + 1] == NEWLINE else 2


@inlined
def _find_core(data: Bytes, words: Ints, count: int) -> tuple[int, int, int]:
    """Return the words that are the time, the request and the status."""
    time = broken = broken_time = NONE
    for word in range(count):
        start, end, mark = words[word, START], words[word, END], words[word, MARK]
        if mark != QUOTE and _is_time(data, start, end, mark):
            # Of several, the last is the line's own, and not that of something that wrapped it.
            time = word if mark == OPENING or time == NONE or not words[time, MARK] else time
        elif mark == QUOTE and time != NONE:
            has_status = word + 1 < count and _is_status(data, words, word + 1)
            if _is_request(data, start, end):
                return time, word, _status(data, words, count, word)
            if broken == NONE and has_status and data[words[word + 1, START]] >= ord("4"):
                broken, broken_time = word, time  # such as "-", from a client that sent nothing
    return broken_time, broken, NONE if broken == NONE else broken + 1


@inlined
def _status(data: Bytes, words: Ints, count: int, request: int) -> int:
    """The status follows the request, unless it stands before it and only the bytes follow."""
    has_two = request + 2 < count and _is_number(data, words, request + 2)
    if _is_status(data, words, request - 1) and not (
        has_two and _is_status(data, words, request + 1)
    ):
        return request - 1
    for word in range(request + 1, count):
        if _is_status(data, words, word):
            return word + _is_request_size(data, words, count, word)
    is_unstated = request + 1 < count and data[words[request + 1, START]] == DASH
    return request + 1 if is_unstated else NONE


@inlined
def _is_request_size(data: Bytes, words: Ints, count: int, word: int) -> bool:
    """Tell three digits that only precede the status, as in `345 200 900000`."""
    if word + 2 >= count or not _is_status(data, words, word + 1):
        return False
    this, following = _code(data, words, word), _code(data, words, word + 1)
    if following not in (200, 206, 304, 404) or not _is_number(data, words, word + 2):
        return False
    is_code = False
    for code in _STATUSES:
        is_code |= code == this
    is_large = words[word + 2, END] - words[word + 2, START] > 4
    return not is_code or (this >= 300 and following < 300 and is_large)


@inlined
def _code(data: Bytes, words: Ints, word: int) -> int:
    start = words[word, START]
    return 100 * data[start] + 10 * data[start + 1] + data[start + 2] - 111 * 48


@inlined
def _is_size(data: Bytes, words: Ints, word: int) -> bool:
    """Tell a whole number, or one like 900000.0, from seconds such as 0.012."""
    start, end = words[word, START], words[word, END]
    point = start
    while point < end and _is_digit(data[U(point)]):
        point += 1
    if point == end or data[point] != DOT or point - start < 3 or end - point == 4:
        return point == end > start
    at = point + 1
    while at < end and _is_digit(data[at]):
        at += 1
    return at == end


@inlined
def _is_cache_word(data: Bytes, start: int, end: int) -> bool:
    word, is_known = _lower(data, start, min(end, start + 7)), False
    for known in _CACHE_WORDS:
        is_known |= word == known
    return is_known and end - start < 24


@inlined
def _is_time(data: Bytes, start: int, end: int, mark: int) -> bool:
    if not 10 <= end - start <= 40:
        return False
    if mark != OPENING:
        return data[start + 4] == data[start + 7] == DASH and data[start + 10] == ord("T")
    if data[start + 2] == SLASH:
        return True
    digits = colons = 0
    for at in range(start, end):
        digits += _is_digit(data[at])
        colons += data[at] == COLON
    is_unix = digits >= end - start - 1
    return (is_unix or (digits >= 8 and 0 < colons <= 4)) and not _is_address(data, start, end)


@inlined
def _is_request(data: Bytes, start: int, end: int) -> bool:
    while start < end and data[start] == SPACE:
        start += 1
    at = start
    while at < end and 65 <= data[U(at)] <= 90:
        at += 1
    return start + 2 < at < end and data[at] == SPACE


@inlined
def _is_status(data: Bytes, words: Ints, word: int) -> bool:
    start = words[word, START]
    return words[word, END] == start + 3 and _is_number(data, words, word) and data[start] < 54


@inlined
def _is_number(data: Bytes, words: Ints, word: int) -> bool:
    digits = 0
    for at in range(words[word, START], words[word, END]):
        digits += _is_digit(data[U(at)])
    return digits == words[word, END] - words[word, START]


@inlined
def _is_digit(byte: Any) -> bool:
    return 48 <= byte <= 57


@inlined
def _is_dash(data: Bytes, words: Ints, word: int) -> bool:
    return words[word, END] == words[word, START] + 1 and data[words[word, START]] == DASH


@inlined
def _is_address(data: Bytes, start: int, end: int) -> bool:
    """Tell an IP address, with or without a port, or a list that starts with one."""
    dots = colons = letters = 0
    for at in range(start, end):
        byte = data[U(at)]
        if _is_digit(byte):
            continue
        if byte == DOT:
            dots += 1
        elif byte == COLON:
            colons += 7 if at > start and data[at - 1] == COLON else 1
        elif byte == COMMA:
            break
        elif 97 <= byte | 32 <= 102 or byte in (OPENING, CLOSING):
            letters += 1
        else:
            return False
    return colons >= 7 or (dots == 3 and not letters)


@inlined
def _find_client(data: Bytes, words: Ints, time: int, request: int, spans: Ints, line: int) -> None:
    """The client is the usual third word before the time, if that is an address, or the first."""
    usual = client = max(time - 3, 0)
    if not _is_address(data, words[usual, START], words[usual, END]):
        for word in range(request - 1, -1, -1):
            client = word if _is_address(data, words[word, START], words[word, END]) else client
    if client == time:
        return
    _put(spans, CLIENT, line, words, client)
    if (
        client == time - 3
        and _is_dash(data, words, time - 2)
        and not _is_dash(data, words, time - 1)
        and not _is_cache_word(data, words[time - 1, START], words[time - 1, END])
    ):
        _put(spans, USER, line, words, time - 1)
    for word in range(request):
        start, end = words[word, START], words[word, END]
        if word in (client, time) or end - start < 4 or spans[0, USER, line] == start > 0:
            continue
        if _is_address(data, start, end):
            if not spans[1, FORWARDED, line] and not _has_port(data, start, end):
                _put(spans, FORWARDED, line, words, word)
        elif _is_host(data, start, end):
            _put(spans, HOST, line, words, word)


@inlined
def _has_port(data: Bytes, start: int, end: int) -> bool:
    """Tell an upstream's address, which a hit does not have, from a client's."""
    dots = 0
    for at in range(start, end):
        dots += data[at] == DOT
        if data[at] == OPENING or (data[at] == COLON and dots):
            return True
    return False


@inlined
def _is_host(data: Bytes, start: int, end: int) -> bool:
    dot = NONE
    for at in range(start, end):
        if data[at] == DOT:
            dot = at
        elif not (97 <= data[at] | 32 <= 122 or 48 <= data[at] <= COLON or data[at] == DASH):
            return False
    return start < dot < end - 2 and not _is_digit(data[dot + 1])


@inlined
def _find_rest(
    data: Bytes, words: Ints, count: int, core: tuple[int, int, int], spans: Ints, line: int
) -> None:
    time, request, status = core
    sent, agent = max(request, status) + 1, NONE
    found = 0
    for word in range(sent, count):
        if _is_size(data, words, word) or (word == sent and _is_dash(data, words, word)):
            _put(spans, LATER_NUMBER + found - 1 if found else BYTES, line, words, word)
            found += 1
        elif words[word, MARK]:
            break
        if found > NUMBERS:
            break
    sent += found > 0
    for word in range(sent + 1, count):
        if words[word - 1, MARK] == words[word, MARK] == QUOTE:  # the referrer comes first
            agent = word
            _put(spans, AGENT, line, words, agent)
            break
    for word in range(count):
        start, end = words[word, START], words[word, END]
        if word in (time, request, status, agent) or end - start < 3:
            continue
        if words[word, MARK] == EQUALS and start > 6 and _lower(data, start - 6, start - 1) == _KEY:
            _put(spans, CACHE_KEY, line, words, word)
        elif word == agent + 1 > 0 and _is_address(data, start, end):
            # Behind a load balancer only X-Forwarded-For differs from client to client.
            if not _has_port(data, start, end):
                _put(spans, FORWARDED, line, words, word)
        elif data[start] > COLON:
            _find_added(data, start, end, words[word, MARK], spans, line)


@inlined
def _find_added(data: Bytes, start: int, end: int, mark: int, spans: Ints, line: int) -> None:
    """Tell a range, a length, a cache's status or a host, each perhaps after a name and `=`."""
    role = NONE
    if end - start > 7 and _lower(data, start, start + 5) == _BYTES and _is_digit(data[start + 6]):
        for at in range(start + 7, end):
            if data[at] == DASH:
                role = RANGE if data[start + 5] == EQUALS else CONTENT_RANGE
    elif mark == EQUALS and start >= 6 and _lower(data, start - 6, start - 2) == _HOST:
        role = HOST
    elif end - start > 7 and _lower(data, start, start + 7) == _LENGTH:
        role, start = LENGTH, start + 7
    elif end - start > 6 and _lower(data, start, start + 6) == _SLICE:
        role, start = SLICE, start + 6
    else:
        for at in range(start, min(end, start + 24) if not mark else start):
            start = at + 1 if data[at] == EQUALS else start
        role = CACHE if _is_cache_word(data, start, end) else NONE
    if role != NONE:
        spans[0, role, line], spans[1, role, line] = start, end


@inlined
def _lower(data: Bytes, start: int, end: int) -> int:
    word = 0
    for at in range(start, end):
        word = word << 8 | data[U(at)] | 32
    return word
