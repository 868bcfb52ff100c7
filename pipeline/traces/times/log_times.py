"""The times of access logs, `13/May/2015:18:00:39 +0200`, read a column at once."""

import numpy as np
import pyarrow as pa

from operators.model.arrays import Bytes, Floats, Ints
from operators.model.compiled import compiled, inlined
from pipeline.common.swar import U
from pipeline.traces.arrow_text import to_buffers
from pipeline.traces.times.dates import MONTHS

SLASH, COLON, DOT, SPACE, PLUS, MINUS = b"/:. +-"
_MONTHS = np.array([int.from_bytes(name[:3].title().encode()) for name in MONTHS])
_FIRST_DAYS = np.arange("1970-01", "2200-02", dtype="datetime64[M]").astype("M8[D]").astype(int)
_NOT_A_NUMBER = -(10**9)


def read_log_times(text: pa.Array) -> tuple[Floats, bool] | None:
    """Return the seconds, and whether they state their zone, unless some time is not spelled so."""
    if text[0].as_py()[2:3] != "/":
        return None
    seconds = np.empty(len(text))
    read, zoned = _read(*to_buffers(text), seconds)
    return (seconds, zoned > 0) if read == len(text) and zoned in (0, read) else None


@compiled
def _read(data: Bytes, bounds: Ints, seconds: Floats) -> tuple[int, int]:
    zoned = 0
    for row in range(len(seconds)):
        at, end = bounds[row], bounds[row + 1]
        whole = _wall_time(data, at) if end - at >= 20 else -1
        at, micros = at + 20, 0
        if end - at >= 4 and data[at] == DOT:
            at, micros = at + 4, 1000 * _number(data, at + 1, 3, 999)
        if whole < 0 or micros < 0:
            return row, zoned
        if at < end:
            if end - at != 6 or data[at] != SPACE or data[at + 1] not in (PLUS, MINUS):
                return row, zoned
            offset = 3600 * _number(data, at + 2, 2, 23) + 60 * _number(data, at + 4, 2, 59)
            if offset < 0:
                return row, zoned
            whole, zoned = whole - offset if data[at + 1] == PLUS else whole + offset, zoned + 1
        seconds[row] = (whole * 10**6 + micros) / 1e6
    return len(seconds), zoned


@inlined
def _wall_time(data: Bytes, at: int) -> int:
    """Return a negative number for what is not a time."""
    name, month = data[at + 3] << 16 | data[at + 4] << 8 | data[at + 5], 0
    while month < 12 and _MONTHS[month] != name:
        month += 1
    year, day = _number(data, at + 7, 4, 2199) - 1970, _number(data, at, 2, 31)
    marked = data[at + 2] == data[at + 6] == SLASH
    marked &= data[at + 11] == data[at + 14] == data[at + 17] == COLON
    if not marked or month == 12 or year < 0:
        return -1
    first, beyond = _FIRST_DAYS[12 * year + month], _FIRST_DAYS[12 * year + month + 1]
    clock = 60 * _number(data, at + 12, 2, 23) + _number(data, at + 15, 2, 59)
    clock = 60 * clock + _number(data, at + 18, 2, 59)
    return 86_400 * (first + day - 1) + clock if 0 < day <= beyond - first and clock >= 0 else -1


@inlined
def _number(data: Bytes, at: int, digits: int, most: int) -> int:
    number = 0
    for place in range(at, at + digits):
        if not 48 <= data[U(place)] <= 57:
            return _NOT_A_NUMBER
        number = 10 * number + data[U(place)] - 48
    return number if number <= most else _NOT_A_NUMBER
