"""Circular doubly linked lists of a table's rows.

`links[row, which]` holds the rows before and after `row` in its list of kind `which`. A list is
known by its first row, or NONE if it is empty. Each function takes that, and returns the new one.
"""

from operators.model.arrays import Ints
from operators.model.compiled import inlined
from operators.stream.record import NONE

BEFORE, AFTER = range(2)


@inlined
def appended(links: Ints, which: int, first: int, row: int) -> int:
    if first == NONE:
        links[row, which, BEFORE] = links[row, which, AFTER] = row
        return row
    last = links[first, which, BEFORE]
    links[row, which, BEFORE], links[row, which, AFTER] = last, first
    links[last, which, AFTER] = links[first, which, BEFORE] = row
    return first


@inlined
def removed(links: Ints, which: int, first: int, row: int) -> int:
    before, after = links[row, which, BEFORE], links[row, which, AFTER]
    links[before, which, AFTER], links[after, which, BEFORE] = after, before
    if row != first:
        return first
    return NONE if after == row else after


@inlined
def moved_last(links: Ints, which: int, first: int, row: int) -> int:
    return appended(links, which, removed(links, which, first, row), row)


@inlined
def following(links: Ints, which: int, first: int, row: int) -> int:
    """Return the next row, or NONE after the last."""
    return NONE if links[row, which, AFTER] == first else links[row, which, AFTER]
