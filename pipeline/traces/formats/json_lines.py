"""Lines that name their own fields: JSON objects, or `key=value` pairs (logfmt)."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from operators.model.arrays import Ints
from pipeline.errors import HrsError
from pipeline.traces.cells import Cells
from pipeline.traces.columns import TABLE_ROLES, Roles, plain
from pipeline.traces.diagnostics.report import FileReport, shown_line
from pipeline.traces.formats.json_records import (
    DECODER,
    UNREADABLE,
    Extractor,
    Record,
    as_column,
    get_nested,
    read_record,
)
from pipeline.traces.formats.json_shapes import JsonShapes
from pipeline.traces.formats.presets import nested_names
from pipeline.traces.lines import Block

NESTED_SAMPLE = 100  # records of a block in which nested fields are looked for
MOST_KEYS = 1000
DEEPEST = 8
LARGE_BLOCK = 1000  # lines
PAIR = re.compile(r'(?<!\S)([\w.@-]+)=(?:"([^"\\]*(?:\\.[^"\\]*)*)"|(\S*))')
KEY_VALUE_LINE = re.compile(r'(?:[^\s="]+ ){0,2}(?:[\w.@-]+=(?:"[^"]*"|[^\s"]*)(?: +|$)){3}')


class JsonLines:
    """Learns the fields from whole records, and then decodes only those until a new key shows."""

    def __init__(self, file: FileReport, roles: Roles) -> None:
        self._file = file
        self._roles = roles
        self._keys: dict[str, None] = {}  # at the top of the records so far
        self._nested: dict[str, None] = {}
        self._objects: set[str] = set()  # the fields that hold other fields
        self._extractor: Extractor | None = None
        self._shapes: JsonShapes | None = None

    def parse(self, block: Block, final: bool) -> Iterator[Cells]:
        lines: Ints = block.first + np.arange(block.count)
        columns = self._shapes and block.count and self._shapes.of_block(block)
        if columns or (columns := self._by_first_records(block)):
            yield Cells(self._file, lines, columns)
            return
        values = self._extractor and block.count and self._extractor.of_block(block)
        if not values:
            lines, records = self._decode(block)
            if not records:
                return
            values = self._learn(records)
        yield self._cells(lines, values)

    def _by_first_records(self, block: Block) -> dict[str, pa.Array] | None:
        """Learn from the start of a first, large block alone, if all its lines are alike."""
        if self._keys or block.count < LARGE_BLOCK:
            return None
        trial = JsonLines(self._file, self._roles)
        with suppress(HrsError, *UNREADABLE):
            trial._learn(DECODER.decode_lines(block.head(NESTED_SAMPLE).data))
            if columns := trial._shapes and trial._shapes.of_block(block):
                vars(self).update(vars(trial))
                return columns
        return None

    def _cells(self, lines: Ints, values: dict[str, list[Any]]) -> Cells:
        columns = {
            role: as_column(column, numeric=role == "time", lists=role not in TABLE_ROLES)
            for role, column in values.items()
        }
        return Cells(self._file, lines, columns)

    def _learn(self, records: list[Record]) -> dict[str, list[Any]]:
        keys = self._keys | dict.fromkeys(chain.from_iterable(records))
        chosen = [name for name in self._roles.chosen.values() if "." in name]
        nested = self._nested | {
            name: None
            for name in (*chosen, *nested_names())
            if name.partition(".")[0] in keys
            and any(
                get_nested(r, name) is not None
                for r in records[: None if name in chosen else NESTED_SAMPLE]
            )
        }
        for record in records[:NESTED_SAMPLE] if len(nested) < MOST_KEYS else ():
            nested |= dict.fromkeys(_nested_names(record, self._objects))
        spellings = defaultdict(list)
        for key in (
            key
            for key in nested | keys
            if key not in self._objects or key in self._roles.chosen.values()
        ):
            spellings[plain(key)].append(key)
        groups = list(spellings.values())
        found = self._roles.find([group[0] for group in groups], self._file)
        if any(name.startswith(("EdgeStart", "EdgeEnd")) for name in self._file.columns.values()):
            self._file.format = "cloudflare"
        names = {role: groups[at] for role, at in found.items()}
        # A header such as Range is in few records, and no new key at the top shows its coming.
        seldom = ["range", "content_range", "forwarded"]
        seldom += ["cache"] * (self._file.preset.lookup in nested)
        for role, (name, *_) in self._file.preset.columns.items():
            if role in seldom and role not in self._roles.chosen:
                names.setdefault(role, [name])
        pinned = {"time", "video" if "video" in names else "url"} & names.keys()
        # One odd record must not change where all the others have their time and their video.
        self._roles = self._roles.having(
            {role: names[role][0] for role in pinned if not names[role][0].isdecimal()}
        )
        used = dict.fromkeys(name for spelled in names.values() for name in spelled if name in keys)
        self._keys, self._nested = keys if len(keys) < MOST_KEYS else used, nested
        self._extractor = self._shapes = None
        if all(len(spelled) == 1 for spelled in names.values()):
            fields = {role: name for role, (name,) in names.items()}
            self._extractor = Extractor(fields, keys)
            self._shapes = JsonShapes(fields, lambda record: record.keys() <= keys.keys())
        return {role: _values(records, spelled) for role, spelled in names.items()}

    def _decode(self, block: Block) -> tuple[Ints, list[Record]]:
        """Azure's Event Hubs put many records on a line, as `{"records": [...]}`."""
        lines, records = self._decode_lines(block)
        if b'"records"' not in block.data:
            return lines, records
        inner = list(map(_unpacked, records))
        return np.repeat(lines, [*map(len, inner)]), list(chain.from_iterable(inner))

    def _decode_lines(self, block: Block) -> tuple[Ints, list[Record]]:
        with suppress(*UNREADABLE):
            records = DECODER.decode_lines(block.data)
            if len(records) == block.count:
                return block.first + np.arange(block.count), records
        lines, records = [], []
        for number, line in enumerate(block.lines(), block.first):
            if (record := read_record(line)) is not None:
                records.append(record)
                lines.append(number)
            elif line.strip() not in ("", "[", "]"):
                self._file.skip("the line is not a JSON object", [number], map(shown_line, [line]))
        return np.array(lines, np.int64), records


def _unpacked(record: Record) -> list[Record]:
    inner = record.get("records")
    if len(record) == 1 and isinstance(inner, list) and all(isinstance(r, dict) for r in inner):
        return inner
    return [record]


def _nested_names(record: Record, objects: set[str], prefix: str = "") -> Iterator[str]:
    """Yield the dotted names of the values in nested objects, and add those objects' names."""
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < DEEPEST:
            objects.add(prefix + key)
            yield from _nested_names(value, objects, f"{prefix}{key}.")
        elif prefix and "." not in key:
            yield prefix + key


def _values(records: list[Record], spellings: list[str]) -> list[Any]:
    get = get_nested if "." in spellings[0] else dict.get
    values = [get(record, spellings[0]) for record in records]
    for key in spellings[1:]:
        values = [
            get_nested(r, key) if v is None else v for v, r in zip(values, records, strict=True)
        ]
    return values


class KeyValues(JsonLines):
    """Lines of `key=value` pairs, which a bare time may precede."""

    def parse(self, block: Block, final: bool) -> Iterator[Cells]:
        records = [_pairs(line) for line in block.lines()]
        is_empty = np.array([not record for record in records], np.bool_)
        block.refuse(is_empty, "the line has no key=value pairs", self._file)
        if not is_empty.all():
            lines = block.first + np.flatnonzero(~is_empty)
            yield self._cells(lines, self._learn([record for record in records if record]))


def _pairs(line: str) -> Record:
    if not (first := PAIR.search(line)):
        return {}
    before = line[: first.start()].strip(" \t[]")
    pairs = {key: quoted or bare for key, quoted, bare in PAIR.findall(line, first.start())}
    return {"start_time": before} | pairs if before else pairs
