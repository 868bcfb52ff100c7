"""Fields out of JSON lines in compiled code, without a Python object for each.

A log's records differ mostly in their values. So a record's shape, the text between its values,
is learned once, and later lines are only compared with it. A block with a line of no known shape
is left to `json_records`, which defines what a record means.
"""

import re
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from operators.model.arrays import Bytes, Flags, Ints
from operators.model.compiled import compiled, inlined
from pipeline.common.swar import U, find_any, load_word
from pipeline.traces.arrow_text import as_bytes, contains, cut
from pipeline.traces.cells import try_cast
from pipeline.traces.columns import TABLE_ROLES
from pipeline.traces.formats.json_records import DECODER, UNREADABLE, Record, get_nested
from pipeline.traces.lines import Block

MOST_SHAPES = 32
TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"(\s*:)?|[^\s"{}\[\],:]+|[{}\[\]]')
# What a value must be: a string, an integer, a number, or anything that is not quoted.
TEXT, INTEGER, NUMBER, BARE, END = range(5)
KIND, FIELD, LITERAL_START, LITERAL_END = range(4)
UNUSED = NO_FIT = -1
QUOTE, BACKSLASH, NEWLINE, COMMA, DOT, ZERO = b'"\\\n,.0'


class Step(NamedTuple):
    """Some fixed text, and the value that follows it."""

    literal: bytes
    kind: int
    field: int = UNUSED


class JsonShapes:
    """`names` has each role's field, and `is_known` tells a record that has no new field."""

    def __init__(self, names: dict[str, str], is_known: Callable[[Record], bool]) -> None:
        self._names, self._is_known = names, is_known
        self._shapes: list[list[Step]] = []
        self._compile()

    def of_block(self, block: Block) -> dict[str, pa.Array] | None:
        spans = np.zeros((2, len(self._names), block.count), np.int32)
        data, row, at = as_bytes(block.data), 0, 0
        while True:
            row, at = _scan(data, self._literals, self._steps, self._firsts, row, at, spans)
            if row == block.count:
                return self._columns(data, spans, has_escapes=b"\\" in block.data)
            if len(self._shapes) == MOST_SHAPES:
                return None
            shape = self._shape_of(block.data[at : block.data.index(b"\n", at)].decode())
            if not shape or shape in self._shapes:
                return None
            self._shapes.append(shape)
            self._compile()

    def _compile(self) -> None:
        steps = [step for shape in self._shapes for step in shape]
        ends = accumulate(len(step.literal) for step in steps)
        rows = [(s.kind, s.field, e - len(s.literal), e) for s, e in zip(steps, ends, strict=True)]
        self._literals = as_bytes(b"".join(step.literal for step in steps))
        self._steps = np.array(rows, np.int64).reshape(-1, 4)
        self._firsts = np.cumsum([0, *map(len, self._shapes)])[:-1]

    def _shape_of(self, line: str) -> list[Step] | None:
        try:
            record = DECODER.decode(line)
        except UNREADABLE:
            return None
        fields = {name: at for at, name in enumerate(self._names.values())}
        if len(fields) < len(self._names) or not self._is_known(record):
            return None
        roles, steps, copied = list(self._names), [], 0
        for name, token in _values(line):
            text, field = token[0], fields.pop(name, UNUSED)
            is_text = text.startswith('"')
            kind = TEXT if is_text else BARE
            if field != UNUSED:
                value = get_nested(record, name)
                if value is None and text == "null":
                    continue  # so it is part of the fixed text
                if isinstance(value, list) and roles[field] not in TABLE_ROLES:
                    value = value[0]
                if value != DECODER.decode(f'{{"":{text}}}')[""]:
                    return None  # such as a key that is repeated
                if kind == BARE:
                    kind = NUMBER if roles[field] == "time" else INTEGER
                    kind = BARE if type(value) is bool and roles[field] == "at_edge" else kind
            steps.append(Step(line[copied : token.start() + is_text].encode(), kind, field))
            copied = token.end() - is_text
        if any(get_nested(record, name) is not None for name in fields):
            return None
        return [*steps, Step(line[copied:].encode() + b"\n", END)]

    def _columns(self, data: Bytes, spans: Ints, has_escapes: bool) -> dict[str, pa.Array] | None:
        columns = {}
        for at, role in enumerate(self._names):
            column = cut(data, spans[0, at], spans[1, at])
            kinds = set(self._steps[self._steps[:, FIELD] == at, KIND])
            if kinds == {NUMBER}:
                number = pa.float64() if contains(column, ".").any() else pa.int64()
                column = try_cast(column, number)
            elif NUMBER in kinds:
                column = None
            elif has_escapes and (escaped := contains(column, "\\")).any():
                column = _unescaped(column, escaped)
            if column is None:
                return None
            columns[role] = column
        return columns


def _values(line: str) -> Iterator[tuple[str, re.Match[str]]]:
    """Yield each string, number, flag or null in a line of JSON, with its dotted name."""
    path: list[str] = []
    for token in TOKEN.finditer(line):
        if token[0] == "{":
            path.append("")
        elif token[0] == "}":
            path.pop()
        elif token[1]:
            path[-1] = token[0][1 : token[0].rindex('"')]
        elif token[0] not in "[]":
            yield ".".join(path), token


def _unescaped(column: pa.Array, escaped: Flags) -> pa.Array | None:
    texts = '","'.join(column.filter(escaped).to_pylist())
    try:
        clear = DECODER.decode(f'{{"":["{texts}"]}}')[""]
    except UNREADABLE:
        return None
    return pc.replace_with_mask(column, pa.array(escaped), pa.array(clear, pa.string()))


@compiled
def _scan(
    data: Bytes, literals: Bytes, steps: Ints, firsts: Ints, row: int, at: int, spans: Ints
) -> tuple[int, int]:
    """Fill `spans` from this row on. Return the first row of no known shape, and its start."""
    shape = failures = 0
    while row < spans.shape[2] and failures < len(firsts):
        beyond = _match(data, at, literals, steps, firsts[shape], spans, row)
        if beyond == NO_FIT:
            for field in range(spans.shape[1]):
                spans[0, field, row] = spans[1, field, row] = 0
            shape, failures = (shape + 1) % len(firsts), failures + 1
        else:
            row, at, failures = row + 1, beyond, 0
    return row, at


@inlined
def _match(
    data: Bytes, at: int, literals: Bytes, steps: Ints, step: int, spans: Ints, row: int
) -> int:
    """Return where the next line starts, if this one has the shape that starts at `step`."""
    while True:
        kind, field = steps[U(step), KIND], steps[U(step), FIELD]
        start = _past(
            data, at, literals, steps[U(step), LITERAL_START], steps[U(step), LITERAL_END]
        )
        if start == NO_FIT or kind == END:
            return start
        at = _text_end(data, start) if kind == TEXT else _bare_end(data, start, kind)
        if at == NO_FIT:
            return NO_FIT
        if field != UNUSED:
            spans[0, U(field), U(row)], spans[1, U(field), U(row)] = start, at
        step += 1


@inlined
def _past(data: Bytes, at: int, literals: Bytes, start: int, end: int) -> int:
    length = end - start
    if at + length > len(data):
        return NO_FIT
    if length < 8:
        for byte in range(length):
            if data[U(at + byte)] != literals[U(start + byte)]:
                return NO_FIT
        return at + length
    last, offset = length - 8, 0
    while load_word(data, U(at + offset)) == load_word(literals, U(start + offset)):
        if offset == last:
            return at + length
        offset = min(offset + 8, last)
    return NO_FIT


@inlined
def _text_end(data: Bytes, at: int) -> int:
    while True:
        at = find_any(data, at, QUOTE, BACKSLASH, NEWLINE)
        if data[U(at)] == QUOTE:
            return at
        if data[U(at)] == NEWLINE or data[U(at + 1)] == NEWLINE:
            return NO_FIT
        at += 2


@inlined
def _bare_end(data: Bytes, start: int, kind: int) -> int:
    at = start
    if kind == BARE:
        while 97 <= data[U(at)] | 32 <= 122 or (43 <= data[U(at)] <= 57 and data[U(at)] != COMMA):
            at += 1
        return at if at > start else NO_FIT
    while ZERO <= data[U(at)] <= ZERO + 9 or (kind == NUMBER and data[U(at)] == DOT):
        at += 1
    is_padded = at > start + 1 and data[U(start)] == ZERO and data[U(start + 1)] != DOT
    return NO_FIT if at == start or is_padded else at
