"""Under --min-uses: wanting parts before their next miss, if they will earn their write.

A wanted stretch takes no room until its parts are fetched. So it is weighed again at each viewing
of its video, and while it is empty it is let go as soon as it would no longer earn its write.
"""

import numpy as np

from operators.edges import write_budget
from operators.edges.demand import forecast
from operators.edges.parts import bounds, hit_density, ranking, stretches, wanted
from operators.edges.parts.tables import PartArrays, PartView, Stretch
from operators.edges.parts.wanted import MARGIN
from operators.edges.tables import mark_changed
from operators.model.compiled import inlined
from operators.stream import heap
from operators.stream.record import NONE

HYSTERESIS = 0.7  # an empty stretch stays wanted down to this share of the price


@inlined
def consider_video(cache: PartView, tables: PartArrays, row: int, now: float) -> None:
    """Admit a video that has no stretches, if it is worth it."""
    rules, edge, video = cache.group.rules, cache.edge, cache.group.videos[row]
    forecast.update(cache, row, now)
    priority = ranking.priority_of(rules, video, video.expected, now)
    rate = hit_density.density(video, video.expected, now)
    if write_budget.gain(edge, rate, priority) >= write_budget.required_gain(rules, edge):
        wanted.admit(cache, tables, row, priority, now)


@inlined
def consider_stretches(cache: PartView, tables: PartArrays, row: int, one: int, now: float) -> None:
    """Decide on the rendition of stretch `one`, or with NONE on all of a video's."""
    group, edge, rules = cache.group, cache.edge, cache.group.rules
    video, curve = group.videos[row], tables.stretch_reach[cache.number]
    if video.pinned_until or (video.place == NONE and video.size > edge.capacity):
        return
    forecast.update(cache, row, now)
    if one == NONE:
        stretches.appraise_all(rules, edge, curve, video, tables, now)
    else:
        stretches.appraise(rules, edge, curve, video, tables, one, now)
    price, number = write_budget.required_gain(rules, edge), video.first_stretch
    has_changed = wants_any = False
    while number != NONE:
        stretch = tables.stretches[number]
        if one == NONE or stretch.rendition == tables.stretches[one].rendition:
            if _is_worth(tables, stretch, edge.cutoff, price) != stretch.wanted:
                if video.place == NONE:
                    wanted.admit_in_part(cache, tables, row, now)
                wanted.set_stretch(rules, edge, video, tables, stretch, not stretch.wanted, now)
                has_changed = True
            if stretch.wanted:
                video.least_reach = min(video.least_reach, stretch.reach)
        wants_any |= stretch.wanted
        number = stretch.next
    if has_changed:
        bounds.note_change(edge, video, row, now)
        mark_changed(group, row)
    if video.place == NONE:
        return
    if wants_any or video.first_part != NONE:
        ranking.rekey(cache, row, now)
    else:
        video.least_reach = np.inf
        heap.remove(cache.held, row)
        wanted.note_eviction(cache, tables, row, now)


@inlined
def _is_worth(tables: PartArrays, stretch: Stretch, cutoff: float, price: float) -> bool:
    if stretch.wanted:
        return stretch.size > 0 or stretch.gain >= HYSTERESIS * price
    step = max(tables.renditions[stretch.rendition].step, 1)
    missing = 1 - stretch.parts / ((stretch.highest - stretch.lowest) // step + 1)
    if missing > 0:
        return stretch.gain >= price * missing
    return stretch.priority >= MARGIN * cutoff  # the cache has stored it by its own count
