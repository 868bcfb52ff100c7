"""Generated traces as CSV."""

import gzip
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import compute as pc
from pyarrow import csv

from operators.records import Requests
from pipeline.errors import HrsError


def write_csv(
    batches: Iterable[Requests], path: Path, sizes: bool = False, parts: bool = False
) -> str | None:
    """Write `time,video,edge` rows, gzipped if the name ends in .gz; `-` is standard output.

    Return an id that a spreadsheet would take for a formula, if there is one.
    """
    formula = None
    names = ["time", "video", "edge", *(["part", "bytes", "client"] if parts else ["size"] * sizes)]
    try:
        with _create(path) as file:
            file.write(",".join(names).encode() + b"\n")
            for batch in batches:
                columns = vars(batch) | {"bytes": batch.size}
                if parts:
                    columns["part"] = _part_names(batch)
                table = pa.table({name: columns[name] for name in names})
                file.write(_lines(table))
                formula = formula or _formula_in(table)
    except BrokenPipeError:
        raise  # the reader has had enough, as `head` does; click ends quietly
    except OSError as error:
        raise HrsError(f"cannot write {path}: {error.strerror}") from None
    return formula


def _formula_in(table: pa.Table) -> str | None:
    ids = (text for name in ("video", "edge") for text in table[name].unique().to_pylist())
    return next((text for text in ids if text.startswith(("=", "@", "+", "-"))), None)


def _part_names(batch: Requests) -> pa.Array:
    folders = pc.utf8_rtrim(pa.array(batch.rendition, pa.string()), "*")
    return pc.binary_join_element_wise(folders, pa.array(batch.position).cast(pa.string()), "")


def _lines(table: pa.Table, quoting: str = "none") -> pa.Buffer:
    """Arrow quotes every text or none, so quote only a batch that has an id which needs it."""
    lines = pa.BufferOutputStream()
    try:
        csv.write_csv(table, lines, csv.WriteOptions(include_header=False, quoting_style=quoting))
    except pa.ArrowInvalid:
        if quoting != "none":
            raise
        return _lines(table, "needed")
    return lines.getvalue()


def _create(path: Path) -> AbstractContextManager[Any]:
    if str(path) == "-":
        return nullcontext(sys.stdout.buffer)
    if path.suffix == ".gz":
        # With no time in the header, one seed gives the same bytes every time.
        return gzip.GzipFile(path, "wb", compresslevel=1, mtime=0)
    return path.open("wb")
