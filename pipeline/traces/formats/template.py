"""Lines as an nginx `log_format` string describes them. Its variables are the columns' names."""

import re
from collections.abc import Iterator

import numpy as np
from pyarrow import compute as pc

from operators.model.arrays import Bytes, Flags, Ints
from operators.model.compiled import compiled, inlined
from pipeline.common.swar import U, find_any
from pipeline.errors import HrsError
from pipeline.traces.arrow_text import as_bytes, cut
from pipeline.traces.cells import Cells
from pipeline.traces.columns import Roles
from pipeline.traces.diagnostics.report import FileReport
from pipeline.traces.lines import Block

VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))", re.ASCII)
DIRECTIVE = re.compile(r"\s*(?:log_format\s+\S+\s+)?(?:escape=\w+\s+)?(.*?);?\s*", re.DOTALL)
STRING = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""", re.DOTALL)
ESCAPES = {"t": "\t", "n": "", "r": "", '"': '"', "'": "'", "\\": "\\"}
URIS = ("uri", "request_uri", "document_uri")
HOST_AND_URI = "request_url"  # the name that $host$request_uri is given
SPACES_IN = {"time_local": 1, "request": 2}  # which do not end the value
SPACE, NEWLINE, BACKSLASH, COMMA, COLON = b" \n\\,:"
NONE = -1


class Template:
    """Literal text and variables in turn. A space stands for any number, and more may follow."""

    def __init__(self, text: str) -> None:
        pieces = VARIABLE.split(_format_in(text).strip(" "))
        self.names = [a or b for a, b in zip(pieces[1::3], pieces[2::3], strict=True)]
        literals = [re.sub(" +", " ", literal).encode() for literal in pieces[::3]]
        if not self.names:
            raise HrsError("--line-format has no $variable; in a shell, put it in single quotes")
        for at in range(len(self.names) - 1, 0, -1):
            if not literals[at]:  # as in $uri$is_args$args, or $host$request_uri
                self.names[at - 1 : at + 1] = [_joined(*self.names[at - 1 : at + 1])]
                del literals[at]
        self._literals = as_bytes(b"".join(literals))
        self._bounds = np.cumsum([0, *map(len, literals)])
        self._spaces = np.array(
            [
                SPACES_IN.get(name, 0) * literal.startswith(b" ")
                for name, literal in zip(self.names, literals[1:], strict=True)
            ]
        )
        self._spaces[-1] = self._spaces[-1] if literals[-1] else _last_spaces(self.names[-1])

    def match(self, block: Block) -> tuple[Ints, Flags]:
        """Return the starts and the ends of each variable in each line, and which lines fit."""
        spans = np.zeros((2, len(self.names), block.count), np.int32)
        fits = np.empty(block.count, np.bool_)
        _match(as_bytes(block.data), self._literals, self._bounds, self._spaces, spans, fits)
        return spans, fits


class Templated:
    def __init__(self, file: FileReport, roles: Roles, template: Template, reason: str) -> None:
        self._file, self._template, self._reason = file, template, reason
        names = template.names
        self._positions = roles.find(
            [n * (n not in names[:at]) for at, n in enumerate(names)], file
        )

    def parse(self, block: Block, final: bool) -> Iterator[Cells]:
        spans, fits = self._template.match(block)
        block.refuse(~fits, self._reason, self._file)
        columns = {
            role: cut(as_bytes(block.data), spans[0, at][fits], spans[1, at][fits])
            for role, at in self._positions.items()
        }
        if self._file.columns.get("url") == HOST_AND_URI:
            columns["url"] = pc.replace_substring_regex(
                columns["url"], "^([^/]*[^/:]/)", r"http://\1"
            )
        yield Cells(self._file, block.first + np.flatnonzero(fits), columns)


def _format_in(text: str) -> str:
    """Take the string alone, or as nginx.conf has it: in quoted pieces, in its directive."""
    body = DIRECTIVE.fullmatch(text)[1]  # type: ignore[index]
    is_quoted = body.startswith("'") or text.lstrip().startswith("log_format")
    if is_quoted and not STRING.sub("", body).strip():
        text = "".join(single + double for single, double in STRING.findall(body))
    return re.sub(r"\\(.)", lambda match: ESCAPES.get(match[1], match[0]), text)


def _joined(first: str, second: str) -> str:
    if first in URIS:
        return "request_uri"
    if second in URIS:
        return HOST_AND_URI
    if first == "is_args":
        return "args"
    raise HrsError(f"--line-format: nothing separates ${first} from ${second}")


def _last_spaces(name: str) -> int:
    """A last value ends at a space, unless it is one that has spaces."""
    return 1000 if name.endswith(("agent", "range")) else SPACES_IN.get(name, 0)


@compiled
def _match(
    data: Bytes, literals: Bytes, bounds: Ints, spaces: Ints, spans: Ints, fits: Flags
) -> None:
    at = 0
    for line in range(len(fits)):
        while data[U(at)] == SPACE:
            at += 1
        beyond = _after(data, at, literals, bounds[0], bounds[1])
        for field in range(len(spaces)):
            if beyond == NONE:
                break
            spans[0, field, line] = beyond
            literal = bounds[field + 1], bounds[field + 2]
            at, beyond = _value(data, beyond, literals, literal, spaces[field])
            spans[1, field, line] = at
        fits[line] = beyond != NONE
        at = find_any(data, at, NEWLINE, NEWLINE, NEWLINE) + 1


@inlined
def _value(
    data: Bytes, at: int, literals: Bytes, literal: tuple[int, int], spaces: int
) -> tuple[int, int]:
    """Return where a value ends, and where the literal after it does."""
    start, end = literal
    first = literals[start] if start < end else np.uint8(SPACE)
    while True:
        at = find_any(data, at, first, BACKSLASH, NEWLINE)
        if data[U(at)] == NEWLINE:
            return at, at if start == end else NONE
        if data[U(at)] == first and not (first == SPACE and _is_in_a_list(data, at)):
            beyond = _after(data, at, literals, start, end)
            if beyond != NONE and not spaces:
                return at, beyond
            spaces = max(spaces - 1, 0)
        at += 2 if data[U(at)] == BACKSLASH and data[at + 1] != NEWLINE else 1


@inlined
def _is_in_a_list(data: Bytes, space: int) -> bool:
    """nginx writes the values of several upstreams as `a, b : c`."""
    before_colon = data[space + 1] == COLON and data[space + 2] == SPACE
    after_colon = space > 1 and data[space - 1] == COLON and data[space - 2] == SPACE
    return data[space - 1] == COMMA or before_colon or after_colon


@inlined
def _after(data: Bytes, at: int, literals: Bytes, start: int, end: int) -> int:
    for place in range(start, end):
        if data[U(at)] != literals[U(place)] or data[U(at)] == NEWLINE:
            return NONE
        at += 1
        while literals[U(place)] == SPACE and data[U(at)] == SPACE:
            at += 1
    return at
