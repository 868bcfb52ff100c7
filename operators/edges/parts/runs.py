"""Run-length encoding of a large disk: one row for parts that a viewer has missed in turn.

A run's parts are in one stretch, at evenly spaced positions. They are all stored, or are all keys
with the same number of uses. The row is that of the last one, and the model uses and drops them
together. A run is a tiny share of its disk, so hits hardly change, and a small disk has none.

Each stretch lists its runs, newest first. A part with an entry of its own, or in a newer run, is no
longer described by an older run that includes its position.
"""

from operators.edges.cache_model import disk
from operators.edges.parts.tables import PartArrays, PartEdge
from operators.model.compiled import inlined
from operators.stream.record import NONE

LARGEST_SHARE = 1 / 32_768  # of the capacity
MOST_PARTS, MOST_STEP = 127, 2**31 - 1  # what their fields can hold
MOST_RUNS = 16  # in a stretch, as each fetch goes through them


@inlined
def entry_of(edge: PartEdge, tables: PartArrays, own: int, stretch: int, position: int) -> int:
    """Return the row that a fetch acts on: that of a stored run, or else the part's `own`."""
    number = tables.stretches[stretch].first_run
    if disk.is_known(tables.parts.rows[own]):
        return own
    while number != NONE and not _includes(tables, number, position):
        number = tables.runs[number].next
    if number == NONE:
        return own
    if tables.parts.rows[number].on_disk:
        return number
    disk.add_key(edge, tables.parts, own, tables.parts.rows[number].uses)
    return own


@inlined
def most_parts(edge: PartEdge, size: int) -> int:
    return min(int(LARGEST_SHARE * edge.capacity / size), MOST_PARTS)


@inlined
def continued(tables: PartArrays, own: int, stretch: int, position: int, most: int) -> int:
    """Return the run that a part which has just missed is the next of, or NONE."""
    usual_step = tables.renditions[tables.stretches[stretch].rendition].step
    number = tables.stretches[stretch].first_run
    while number != NONE:
        run, other = tables.runs[number], tables.parts.rows[number]
        step = position - run.last
        is_near = 0 < step <= min(2 * usual_step, MOST_STEP)
        is_next = step == run.step if other.run_length > 1 else is_near
        if is_next and other.uses == tables.parts.rows[own].uses and other.run_length < most:
            return number
        number = run.next
    return NONE


@inlined
def has_room(tables: PartArrays, stretch: int) -> bool:
    number, count = tables.stretches[stretch].first_run, 0
    while number != NONE:
        number, count = tables.runs[number].next, count + 1
    return count < MOST_RUNS


@inlined
def begin(tables: PartArrays, own: int, stretch: int, last: int, step: int, length: int) -> None:
    """Make a row that is not counted stand for a run."""
    run, owner = tables.runs[own], tables.stretches[stretch]
    run.last, run.step, run.next, owner.first_run = last, step, owner.first_run, own
    tables.parts.rows[own].run_length, tables.parts.rows[own].stretch = length, stretch


@inlined
def end(tables: PartArrays, number: int) -> None:
    """Make a row that is not counted stand for its own part alone."""
    part = tables.parts.rows[number]
    if not part.run_length:
        return
    owner, later = tables.stretches[part.stretch], tables.runs[number].next
    if owner.first_run == number:
        owner.first_run = later
    else:
        earlier = owner.first_run
        while tables.runs[earlier].next != number:
            earlier = tables.runs[earlier].next
        tables.runs[earlier].next = later
    part.run_length, part.stretch = 0, NONE


@inlined
def _includes(tables: PartArrays, number: int, position: int) -> bool:
    run = tables.runs[number]
    steps, rest = divmod(run.last - position, run.step)
    return not rest and 0 <= steps < tables.parts.rows[number].run_length
