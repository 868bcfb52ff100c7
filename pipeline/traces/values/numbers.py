"""Numbers as people write them: with decimal commas, groups of thousands, or units."""

import re
import unicodedata

import numpy as np
import pyarrow as pa

from operators.model.arrays import Ints
from operators.settings import parse_capacity
from pipeline.traces.cells import Cells, map_distinct, to_numpy, try_cast

UNKNOWN_SIZE = 0
UNREADABLE = -1
LARGEST_SIZE = 2**53 - 1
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


def read_sizes(cells: Cells) -> Ints:
    """Return sizes in bytes: 0 where none is given, and -1 where it cannot be read."""
    if "size" not in cells.columns:
        return np.full(len(cells), UNKNOWN_SIZE)
    text = cells.text("size")
    whole = try_cast(text, pa.int64())
    sizes = to_numpy(map_distinct(text, _size, pa.int64()) if whole is None else whole)
    return np.where((sizes < 0) | (sizes > LARGEST_SIZE), UNREADABLE, sizes)


def _size(text: str) -> int:
    if text in ("", "-"):
        return UNKNOWN_SIZE
    # Bytes are whole, so 2.500 and 2,500 can only be thousands.
    size = max(readings(text).values(), default=None)
    if size is not None:
        return int(size) if size.is_integer() and size <= LARGEST_SIZE else UNREADABLE
    try:
        amount, in_bytes = parse_capacity(text)
    except ValueError:
        return UNREADABLE
    return amount if in_bytes and amount <= LARGEST_SIZE else UNREADABLE
