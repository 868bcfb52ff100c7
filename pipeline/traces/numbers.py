"""Numbers as people write them: with decimal commas, groups of thousands, or units."""

import math
import re
import unicodedata

import numpy as np
import pyarrow as pa

from operators.model.arrays import Bytes, Floats, Ints
from operators.model.compiled import compiled
from operators.settings import parse_capacity
from pipeline.common.swar import U
from pipeline.messages.requests import SMALLEST_FRACTIONAL_SIZE
from pipeline.traces.arrow_text import lengths_of, to_buffers
from pipeline.traces.cells import Cells, map_distinct, to_numpy

UNKNOWN_SIZE = 0
UNREADABLE = -1
OUT_OF_RANGE = -2
LARGEST_SIZE = 2**53 - 1
SEGMENT_BYTES = range(4000, 10**9)  # the sizes that a video's usual segment may have
MOST_DIGITS = 18  # that fit 64 bits
SPELLINGS = {
    decimal: re.compile(
        rf"\+?(\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?!.*e))"
        rf"(?:[{mark}](\d*))?(e[+-]?\d{{1,3}})?",
        re.ASCII | re.IGNORECASE,
    )
    for decimal, mark, group in (("point", ".", ","), ("comma", ",", "."))
}


def readings(text: str) -> dict[str, float]:
    """Return the number that a text is with a decimal point, and with a decimal comma."""
    text = unicodedata.normalize("NFKC", text)
    return {
        decimal: float(f"{re.sub('[^0-9]', '', match[1])}.{match[2] or 0}{match[3] or ''}")
        for decimal, spelling in SPELLINGS.items()
        if (match := spelling.fullmatch(text))
    }


def read_sizes(cells: Cells, role: str = "size", largest: int = LARGEST_SIZE) -> Ints:
    """Return sizes in bytes: 0 where none is given, or else UNREADABLE or OUT_OF_RANGE."""
    if not cells.has(role):
        return np.full(len(cells), UNKNOWN_SIZE)
    if pa.types.is_int64(cells.columns[role].type):
        sizes = to_numpy(cells.columns[role].fill_null(UNKNOWN_SIZE))
        sizes = np.where(sizes < 0, OUT_OF_RANGE, sizes)
    else:
        text, sizes = cells.text(role), np.empty(len(cells), np.int64)
        _read_digits(*to_buffers(text), sizes)
        if (others := sizes == UNREADABLE).any():
            sizes[others] = to_numpy(map_distinct(text.filter(others), _size, pa.int64()))
    return np.where(sizes > largest, OUT_OF_RANGE, sizes)


def read_seconds(cells: Cells, role: str) -> Floats:
    """Return lengths of time, or NaN where none is given or it cannot be read."""
    decimal = cells.file.decimal or ("comma" if cells.file.delimiter == ";" else "point")

    def read(text: str) -> float:
        found = readings(text)
        return found.get(decimal, next(iter(found.values()), math.nan))

    text = cells.text(role)
    seconds = to_numpy(map_distinct(text, read, pa.float64()))
    if (unreadable := ~np.isfinite(seconds) & (lengths_of(text) > 0)).any():
        reason = f"{cells.file.columns[role]} is not a number of seconds, so it counts as unknown"
        cells.file.doubt(reason, *cells.examples(unreadable, role))
    return np.where(unreadable, math.nan, seconds)


@compiled
def _read_digits(data: Bytes, bounds: Ints, sizes: Ints) -> None:
    for row in range(len(sizes)):
        size = 0 if bounds[row + 1] - bounds[row] <= MOST_DIGITS else UNREADABLE
        for at in range(bounds[row], bounds[row + 1]):
            is_digit = 48 <= data[U(at)] <= 57
            size = 10 * size + data[U(at)] - 48 if is_digit and size >= 0 else UNREADABLE
        sizes[row] = size


def _size(text: str) -> int:
    if text in ("", "-"):
        return UNKNOWN_SIZE
    # 2.500 and 2,500 are taken for thousands. A fraction comes from a computed size.
    size = max(readings(text.lstrip("-\N{MINUS SIGN}")).values(), default=None)
    if size is not None:
        if size > LARGEST_SIZE or (size and text[0] in "-\N{MINUS SIGN}"):
            return OUT_OF_RANGE
        is_bytes = size.is_integer() or size >= SMALLEST_FRACTIONAL_SIZE
        return round(size) if is_bytes else UNREADABLE
    try:
        amount, in_bytes = parse_capacity(text)
    except ValueError:
        return UNREADABLE
    return UNREADABLE if not in_bytes else amount if amount <= LARGEST_SIZE else OUT_OF_RANGE
