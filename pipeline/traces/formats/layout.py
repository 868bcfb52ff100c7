"""Detecting the layout of a text from its first lines: their wrappers and their format."""

import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from pipeline.traces.cells import Cells
from pipeline.traces.columns import NotUnderstoodError, Roles
from pipeline.traces.diagnostics.report import FileReport, TraceReport, shown_line
from pipeline.traces.formats.combined import Combined, fitting
from pipeline.traces.formats.delimited import Delimited
from pipeline.traces.formats.guessed import guess_line_format
from pipeline.traces.formats.header import TENCENT_FIELDS, find_header, separator_of
from pipeline.traces.formats.json_lines import KEY_VALUE_LINE, JsonLines, KeyValues
from pipeline.traces.formats.presets import presets
from pipeline.traces.formats.template import Template, Templated
from pipeline.traces.formats.w3c import FIELDS, W3c
from pipeline.traces.formats.wrappers import Outer, Prefix, Wrapper, merged, wrappers_of
from pipeline.traces.lines import Block
from pipeline.traces.settings import TraceSettings

SAMPLE_LINES = 100
MOST_WRAPPERS = 3
LOG_LINE = re.compile(r"\b(GET|HEAD|POST)\b|HTTP/\d|https?://")
PLAIN_COMBINED = re.compile(r'[^"]+ \[[^]"]+\] "')


class Parser(Protocol):
    def parse(self, block: Block, final: bool) -> Iterator[Cells]: ...


class KnownHeader(NamedTuple):
    """A table's header, kept for when reading resumes in the middle of a file or topic."""

    format: str = ""
    names: Sequence[str] = ()
    separator: str = ""


NO_HEADER = KnownHeader()


class TextLayout:
    """Raises `NotUnderstoodError` if the block's first lines do not tell how to read it."""

    def __init__(
        self,
        block: Block,
        file: FileReport,
        roles: Roles,
        settings: TraceSettings,
        known: KnownHeader = NO_HEADER,
    ) -> None:
        self._file, self._settings, self._known = file, settings, known
        self._separator = separator_of(settings.separator)
        self._template = Template(settings.line_format) if settings.line_format else None
        self._wrappers: list[Wrapper] = []
        self._table = NO_HEADER
        self.top = 0  # the lines above the rows
        sample = block.head(SAMPLE_LINES)
        self._share = 1 / 3  # of the lines, that a format must fit
        try:
            self._parser = self._unwrapped(sample, block, roles)
        except NotUnderstoodError as error:
            # A container's log starts with other output, and a server mixes its errors in.
            self._share = 1 / SAMPLE_LINES
            try:
                self._parser = self._unwrapped(sample, block, roles, logs_only=True)
            except NotUnderstoodError:
                if not (guessed := self._guessed(sample, roles)):
                    message = _with_line(str(error), sample, self._template)
                    raise NotUnderstoodError(message) from None
                self._parser = guessed
        file.wrappers = [wrapper.name for wrapper in self._wrappers]
        file.header_line = self.top and block.first + self.top - 1

    @property
    def header(self) -> KnownHeader:
        if isinstance(self._parser, W3c):
            return KnownHeader(self._file.format, self._parser.names)
        return self._table

    def parse(self, block: Block, final: bool) -> Iterator[Cells]:
        outer: Outer = {}
        for wrapper in self._wrappers if block.count else ():
            block, columns = wrapper.unwrap(block, self._settings.edge_from == "host")
            outer |= {r: merged(outer[r], c) if r in outer else c for r, c in columns.items()}
        for cells in self._parser.parse(block, final):
            rows = (cells.lines - block.first).clip(0)
            added = {
                role: column.take(rows) for role, column in outer.items() if not cells.has(role)
            }
            if "edge" in added:
                self._file.columns["edge"] = "the wrapper's"
            yield cells.having(**added)

    def _unwrapped(
        self, sample: Block, whole: Block, roles: Roles, logs_only: bool = False
    ) -> Parser:
        """Choose the parser of the innermost lines that can be read."""
        lines, format_error = _filled(sample), None
        if not lines:
            raise NotUnderstoodError(f"{self._file.name}: its wrapped lines are empty.")
        can_nest = len(self._wrappers) < MOST_WRAPPERS
        for wrapper in wrappers_of(lines, roles, self._share) if can_nest else ():
            if self._is_described(wrapper):
                continue
            inner, _ = wrapper.unwrap(sample, wants_hosts=False)
            inner = inner if wrapper.sure else _only_changed(inner, sample)
            # Like awk's, positions among words count those of a prefix too.
            is_open = wrapper.sure and not (roles.by_position and self._has_words(inner, roles))
            self._wrappers.append(wrapper)
            try:
                return self._unwrapped(
                    inner, inner, wrapper.inner_roles(roles), logs_only or not is_open
                )
            except NotUnderstoodError as error:
                self._wrappers.pop()
                format_error = format_error or (error if is_open else None)
        try:
            return self._choose(sample, whole, roles, logs_only)
        except NotUnderstoodError as error:
            raise format_error or error from None

    def _guessed(self, sample: Block, roles: Roles) -> Parser | None:
        s, lines = self._settings, _filled(sample)
        is_open = s.format == "auto" and not (self._template or self._separator or s.columns)
        if not (is_open and lines and (text := guess_line_format(lines))):
            return None
        template = Template(text)
        if 2 * template.match(sample)[1].sum() < len(lines):
            return None
        self._file.format, shown = "line-format", text.replace("\t", r"\t")
        self._file.report.notes["fields"] = (
            "The lines are in no known format, so each field was told by how it looks. Check "
            f"this, and correct it if need be: --line-format {shlex.quote(shown)}"
        )
        return Templated(self._file, roles, template, "the line is not like the first ones")

    def _is_described(self, wrapper: Wrapper) -> bool:
        """A time that starts --line-format is the line's own, and no prefix."""
        starts_so = self._template and self._template.names[0] == "time_iso8601"
        return bool(starts_so) and isinstance(wrapper, Prefix) and not wrapper.sure

    def _mostly(self, matches: Iterable[object], lines: list[str]) -> bool:
        return sum(map(bool, matches)) >= self._share * len(lines) - 1e-9

    def _has_words(self, block: Block, roles: Roles) -> bool:
        lines = _filled(block)
        return bool(lines) and find_header(lines, roles, (), self._separator).delimiter == " "

    def _choose(self, sample: Block, whole: Block, roles: Roles, logs_only: bool) -> Parser:
        file, lines, stated = self._file, _filled(sample), self._settings.format
        if self._template:
            if not self._mostly(self._template.match(sample)[1], lines):
                raise NotUnderstoodError(f"{file.name}: the lines do not fit --line-format.")
            file.format = "line-format"
            return Templated(file, roles, self._template, "the line does not fit --line-format")
        may_be_a_log = stated == "auto" and not self._separator and not roles.least_width
        if may_be_a_log and (parser := self._preset(lines, roles)):
            return parser
        file.format = self._format(sample, roles) if stated == "auto" else stated
        if file.format == "combined":
            if self._wrappers and not self._mostly(fitting(sample), lines):
                raise NotUnderstoodError(f"{file.name}: the lines are not combined.")
            return Combined(file, roles)
        if file.format in ("cloudfront", "w3c"):
            return W3c(file, roles, roles.header or self._known.names, self._separator)
        if file.format in ("jsonl", "cloudflare", "key=value"):
            records = KeyValues if file.format == "key=value" else JsonLines
            # A trial shows whether these lines have the keys, or whether more must come.
            trial = records(FileReport(TraceReport(), file.name), roles)
            pieces = whole.without_blank_runs()
            if (
                not [cells for piece in pieces for cells in trial.parse(piece, False)]
                and self._wrappers
            ):
                raise NotUnderstoodError(f"{file.name}: the lines are not JSON.")
            return records(file, roles)
        if logs_only:
            raise NotUnderstoodError(f"{file.name}: the lines are no log's.")
        return self._delimited(sample, roles)

    def _preset(self, lines: list[str], roles: Roles) -> Parser | None:
        for preset in presets():
            for kind in preset.lines:
                if self._mostly((re.match(kind.looks, line, re.ASCII) for line in lines), lines):
                    reason = f"the line is not in the format of {preset.name}"
                    parser = Templated(self._file, roles, Template(kind.format), reason)
                    self._file.format, self._file.preset = "lines", preset
                    return parser
        return None

    def _format(self, sample: Block, roles: Roles) -> str:
        lines, name = _filled(sample), self._file.name
        if fields := [line for line in lines if line.startswith(FIELDS)]:
            return "cloudfront" if any("x-edge-" in line for line in fields) else "w3c"
        if self._mostly((re.match(r'\{\s*".*\},?$', line) for line in lines), lines):
            return "jsonl"
        if re.match(r'(\[\s*)?\{\s*"', "".join(lines[:3])):
            if lines[0].startswith('{"'):
                return "jsonl"
            array = ".records" if '"records"' in "".join(lines[:3]) else "."
            raise NotUnderstoodError(
                f"{name} is one JSON document, not an object a line; "
                f"jq -c '{array}[]' turns an array into JSON Lines"
            )
        if not self._separator and self._mostly(fitting(sample), lines):
            is_table = roles.least_width or roles.fit(lines[0].split())
            if not is_table or self._mostly(map(PLAIN_COMBINED.match, lines), lines):
                return "combined"
        is_stated = self._separator or roles.least_width
        if not is_stated and self._mostly(map(KEY_VALUE_LINE.match, lines), lines):
            return "key=value"
        if self._known.format in ("cloudfront", "w3c"):
            return self._known.format
        return "tencent" if Path(name).name.startswith("UIT_part") else "csv"

    def _delimited(self, sample: Block, roles: Roles) -> Parser:
        file, known = self._file, self._known
        assumed = TENCENT_FIELDS if file.format == "tencent" else known.names
        header = find_header(sample.lines(), roles, assumed, self._separator)
        separator = self._separator or (not header.lines and known.separator) or header.delimiter
        if header.is_tencent and self._settings.format == "auto":
            file.format = "tencent"
        parser = Delimited(file, roles, header.names, separator)
        self._table, self.top = KnownHeader("csv", list(header.names), separator), header.lines
        return parser


def _only_changed(inner: Block, outer: Block) -> Block:
    """Blank the lines that were not wrapped, so that they do not affect detection."""
    pairs = zip(inner.lines(), outer.lines(), strict=True)
    text = "".join(line * (line != before) + "\n" for line, before in pairs)
    return Block(text.encode(), inner.first, inner.count)


def _filled(block: Block) -> list[str]:
    return [line.strip() for line in block.lines() if line.strip()]


def _with_line(message: str, sample: Block, template: Template | None) -> str:
    """Add the first line to a refusal, and the flag that would read it."""
    number, line = next((n, t) for n, t in enumerate(sample.lines(), sample.first) if t.strip())
    message += f"\nLine {number} is: {shown_line(line)}"
    if template or re.match(r"\s*(\{|\[\s*(\{|$))", line):
        return message
    if LOG_LINE.search(line):
        return message + (
            "\nDescribe a log's line with --line-format, in the variables of nginx's log_format: "
            """'$remote_addr [$time_local] "$request" $status $body_bytes_sent $other'."""
        )
    return message + "\nIf its fields were split at the wrong places, give --separator."
