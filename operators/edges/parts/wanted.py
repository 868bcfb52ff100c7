"""Changing what is wanted: the records, the sizes and the messages that go with it."""

import numpy as np

from operators.edges.demand import forecast
from operators.edges.parts import contents, stretches
from operators.edges.parts.tables import (
    PartArrays,
    PartEdge,
    PartVideo,
    PartView,
    Stretch,
)
from operators.edges.tables import EdgeRules, announce, is_selective
from operators.model.compiled import inlined
from operators.stream import heap
from operators.stream.record import NONE

MARGIN = 1.3  # over the cut-off, so that little is admitted only to be released again


@inlined
def admit(cache: PartView, tables: PartArrays, row: int, priority: float, now: float) -> bool:
    """Hold a video, unless it is larger than the disk. Nothing leaves for it yet."""
    edge, video = cache.edge, cache.group.videos[row]
    if video.size > edge.capacity:
        return False
    heap.push(cache.held, row, priority)
    edge.used += video.size
    edge.review_credit += forecast.CREDIT_PER_ADMISSION
    announce(cache.group, row, True, now)
    contents.set_wanted(tables, video.first_part, True)
    contents.note_admission(cache.group.rules, edge, video.size)
    return True


@inlined
def admit_in_part(cache: PartView, tables: PartArrays, row: int, now: float) -> None:
    """Admit a video without the renditions that have parts on the disk.

    The others start out wanted, as consumers assume, so the message need not name them. Under
    --min-uses none does, as that would have it stored.
    """
    admit(cache, tables, row, np.inf, now)
    rules, edge = cache.group.rules, cache.edge
    video, number = cache.group.videos[row], cache.group.videos[row].first_stretch
    while number != NONE:
        last, size = number, tables.stretches[number].size
        while stretches.after(tables, last) != NONE:
            last = tables.stretches[last].next
            size += tables.stretches[last].size
        while number != tables.stretches[last].next:
            is_wanted = size == 0 and not is_selective(edge)
            set_stretch(rules, edge, video, tables, tables.stretches[number], is_wanted, now)
            number = tables.stretches[number].next


@inlined
def note_eviction(cache: PartView, tables: PartArrays, row: int, now: float) -> None:
    """Call when a video has left the heap, and has no wanted stretch."""
    rules, video = cache.group.rules, cache.group.videos[row]
    cache.edge.used -= video.size
    if announce(cache.group, row, False, now):
        contents.note_admission(rules, cache.edge, -video.size)
    contents.release(rules, cache.edge, tables, video.first_part, now)


@inlined
def set_stretch(
    rules: EdgeRules,
    edge: PartEdge,
    video: PartVideo,
    tables: PartArrays,
    stretch: Stretch,
    wanted: bool,
    now: float,
) -> None:
    sign = int(wanted) - int(stretch.wanted)
    stretch.wanted, stretch.changed = wanted, True
    video.size += sign * stretch.size
    video.parts += sign * stretch.parts
    edge.used += sign * stretch.size
    if sign:
        # A change that undoes one which has not acted yet is taken to cancel it.
        stretch.acts_at = np.ceil(now) + rules.delay if stretch.acts_at < now else -np.inf
        contents.set_wanted(tables, stretch.first_part, wanted)
