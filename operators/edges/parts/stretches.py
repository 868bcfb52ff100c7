"""Under --partial: how often each byte of a stretch is expected to be asked for, per hour.

    density = 1 / (lag + 1 / (λ × reach)) + viewers behind × chance to get here / time until they do

The first term is for viewers yet to come. Reach is the chance that a viewing fetches a given part,
and the lag is how long a viewing takes to get there. The second term is for the nearest viewers
who are under way in the same rendition.

Reach is learned from the fetches of each stretch's lowest position, per viewing of its video. The
edge's average for the block, times the rendition's popularity, is a prior that the stretch's own
counts then shift. A live video's stretches have no priority; see `tables.is_left_to_lru`.
"""

from typing import NamedTuple

import numpy as np

from operators.edges import write_budget
from operators.edges.parts.tables import (
    FIRST_BLOCKS,
    LIVE_VIEWINGS,
    REACHED,
    VIEWINGS,
    PartArrays,
    PartEdge,
    PartGroup,
    PartVideo,
    Rendition,
    Stretch,
    is_left_to_lru,
)
from operators.edges.tables import EdgeRules, is_selective
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.model.kernels import COUNT
from operators.model.preload import AHEAD, preload
from operators.stream.record import NONE
from operators.stream.schedule import HOUR

# A video's further stretches go with the video. Only names with a token in them get this far.
MOST_STRETCHES = 512
FIRST_REACH = 0.25  # until the edge has counts of its own
# A prior counts as much as this many fetches of a stretch or a rendition, or viewings of a block.
STRETCH_PRIOR, RENDITION_PRIOR, BLOCK_PRIOR = 8.0, 20.0, 16.0
# Counts are halved when they pass these, so that they follow changes.
STRETCH_MEMORY, RENDITION_MEMORY, BLOCK_MEMORY = 256.0, 4096.0, 32_768.0
# In intervals between a viewer's fetches: the silence after which they have left, and what is added
# to any wait for them, as a stretch is not released the moment that they have passed.
PATIENCE, LEAST_WAIT = 2.5, 2.0
UNSTEADY = 0.3  # the chance that a viewer who has just switched to a rendition stays in it
NAMING_SECONDS = 1.0  # until the agent can name the keys of a rendition that is new to it
STALENESS = 0.95  # see `note_viewings`


class Viewers(NamedTuple):
    """Those who are under way in one stretch."""

    number: float
    at: int  # their position
    reach: float  # the average there


@inlined
def link(video: PartVideo, row: int, tables: PartArrays, number: int, now: float) -> bool:
    """Put a new stretch in its video's list, if there is room.

    It starts out wanted or not as consumers take it to be: like the stretch before it in its
    rendition, or else the one after it, or else its video.
    """
    stretches, new = tables.stretches, tables.stretches[number]
    place, length = (tables.renditions[new.rendition].key, new.block), 0
    previous, following, at = NONE, NONE, video.first_stretch
    while at != NONE:
        if (tables.renditions[stretches[at].rendition].key, stretches[at].block) < place:
            previous = at
        elif following == NONE:
            following = at
        at, length = stretches[at].next, length + 1
    if length >= MOST_STRETCHES:
        return False
    new.video, new.previous, new.next, new.wanted = row, previous, following, video.place != NONE
    if following != NONE:
        stretches[following].previous = number
    if previous != NONE:
        stretches[previous].next = number
    else:
        video.first_stretch = number
    if new.wanted:
        new.acts_at = now + NAMING_SECONDS
    for neighbour in (following, previous):
        if neighbour != NONE and stretches[neighbour].rendition == new.rendition:
            new.wanted, new.acts_at = stretches[neighbour].wanted, stretches[neighbour].acts_at
    return True


@inlined
def before(tables: PartArrays, number: int) -> int:
    """Return the stretch before this one in its rendition, or NONE."""
    stretch = tables.stretches[number]
    previous = stretch.previous
    is_same = previous != NONE and tables.stretches[previous].rendition == stretch.rendition
    return previous if is_same else NONE


@inlined
def after(tables: PartArrays, number: int) -> int:
    stretch = tables.stretches[number]
    is_same = stretch.next != NONE and tables.stretches[stretch.next].rendition == stretch.rendition
    return stretch.next if is_same else NONE


@inlined
def note_viewings(curve: Floats, video: PartVideo, tables: PartArrays, count: int) -> None:
    """Count new viewings of a video as chances to fetch each of its stretches."""
    video.midway_viewings = min(video.midway_viewings + count, LIVE_VIEWINGS)
    video.least_reach *= STALENESS  # reach may have fallen, and this must remain a lower bound
    number = video.first_stretch
    while number != NONE:
        stretch = tables.stretches[number]
        preload(tables.stretches, number + AHEAD)  # a list's rows mostly lie side by side
        counts, rendition = curve[stretch.block], tables.renditions[stretch.rendition]
        rendition.expected += count * _average_reach(counts)
        counts[VIEWINGS] += count
        stretch.viewings += count
        if counts[VIEWINGS] > BLOCK_MEMORY:
            counts[VIEWINGS], counts[REACHED] = counts[VIEWINGS] / 2, counts[REACHED] / 2
        if rendition.expected > RENDITION_MEMORY:
            rendition.expected, rendition.reached = rendition.expected / 2, rendition.reached / 2
        if stretch.viewings > STRETCH_MEMORY:
            stretch.viewings, stretch.reached = stretch.viewings / 2, stretch.reached / 2
        number = stretch.next


@inlined
def note_position(
    video: PartVideo, tables: PartArrays, number: int, position: int, now: float
) -> None:
    """Gather the signs of a live video. Call before `note_fetch`."""
    stretch = tables.stretches[number]
    if stretch.block < FIRST_BLOCKS:
        video.midway_viewings = 0
    if position > stretch.highest and after(tables, number) == NONE:
        video.grew_at = now


@inlined
def note_fetch(
    edge: PartEdge, curve: Floats, tables: PartArrays, number: int, position: int, now: float
) -> bool:
    """Count a fetch, and follow its viewer. Return whether the stretch should be appraised.

    Clients need not be known: whoever enters a stretch is taken to have left the one before.
    """
    stretch = source = tables.stretches[number]
    rendition, previous = tables.renditions[stretch.rendition], before(tables, number)
    if position == stretch.lowest:
        stretch.reached += 1
        rendition.reached += 1
        curve[stretch.block, REACHED] += 1
    elif position < stretch.lowest:
        stretch.lowest, stretch.viewings, stretch.reached = position, 0, 0
    stretch.viewers = _viewers(edge, stretch, now)
    enters = not stretch.viewers or position == stretch.lowest
    goes_on = not enters
    if enters and previous != NONE and _viewers(edge, tables.stretches[previous], now):
        source, goes_on = tables.stretches[previous], True
        source.viewers -= 1
    if goes_on and position > source.latest:
        _note_pace(edge, rendition, now - source.fetched_at, position - source.latest)
    if position < stretch.highest:
        stretch.trailing, stretch.trailed_at = position, now
    stretch.viewers = min(stretch.viewers + enters, 1000)
    stretch.steady, stretch.highest = goes_on or previous == NONE, max(stretch.highest, position)
    stretch.latest, stretch.fetched_at = position, now
    if stretch.is_candidate or not enters:
        return False
    if not goes_on or (stretch.wanted and stretch.reach == np.inf):
        return True
    # A lone viewer who goes on from one unwanted stretch to the next changes nothing.
    stretch.followed = source.followed or source.viewers > 0
    return not stretch.wanted and (source.wanted or stretch.followed)


@inlined
def appraise(
    rules: EdgeRules,
    edge: PartEdge,
    curve: Floats,
    video: PartVideo,
    tables: PartArrays,
    number: int,
    now: float,
) -> float:
    """Work out the priority of each stretch in the rendition of stretch `number`.

    Return the least of those that rank the video, or infinity.
    """
    while before(tables, number) != NONE:
        number = before(tables, number)
    rendition = tables.renditions[tables.stretches[number].rendition]
    popularity, least_wait = _popularity(rendition), LEAST_WAIT * edge.fetch_interval / HOUR
    pace = rendition.seconds / rendition.advance / HOUR if rendition.advance else 0.0
    start, rate, weakest = tables.stretches[number].lowest, max(video.expected, 1e-12), np.inf
    average = _average_reach(curve[tables.stretches[number].block])
    nearest = second = Viewers(0.0, 0, 1.0)  # behind the stretch
    trust = 0.0 if is_left_to_lru(rules, edge, video, now) else 1.0
    while number != NONE:
        stretch = tables.stretches[number]
        preload(tables.stretches, number + AHEAD)
        counts, span = curve[stretch.block], stretch.highest - stretch.lowest
        # Blocks that few videos have are like the one before.
        average = (counts[REACHED] + BLOCK_PRIOR * average) / (counts[VIEWINGS] + BLOCK_PRIOR)
        reach, middle = _own_reach(stretch, average * popularity), stretch.lowest + span // 2
        reach /= 1 + rate * reach * (middle - start) * pace  # the lag
        viewers, under_way = _viewers(edge, stretch, now), 0.0
        inside = min(viewers, 2) * (1.0 if stretch.steady else UNSTEADY)
        if nearest.number:
            under_way = _arrivals(nearest, average) / ((middle - nearest.at) * pace + least_wait)
        if _is_recent(edge, stretch.trailed_at, now) and (stretch.wanted or viewers > 1):
            unread = min((stretch.highest - stretch.trailing) / max(span, 1), 1.0)
            under_way = max(under_way, inside * unread / (span * pace + least_wait))
        scale = trust if rules.saves_bytes else trust / max(stretch.part_size, 1)
        if is_selective(edge):
            hits, lag = _followers(stretch, viewers, nearest, second, average)
            wait, usual = max(lag, 0) * pace + least_wait, rate * reach
            rent = max(edge.cutoff / scale - usual, 0) * wait  # the hits that its room forgoes
            stretch.gain = write_budget.gain(edge, usual, usual * scale) + max(hits - rent, 0)
            if not stretch.size:
                under_way = hits / wait
        stretch.priority, stretch.reach = (rate * reach + under_way) * scale, reach * scale
        stretch.followed, video.reach = nearest.number > 0, max(video.reach, stretch.reach)
        if ranks_video(edge, stretch):
            weakest = min(weakest, stretch.priority)
            video.least_reach = min(video.least_reach, stretch.reach)
        if viewers and (stretch.steady or not nearest.number):
            second, nearest = nearest, Viewers(inside, int(stretch.latest), float(average))
        number = after(tables, number)
    return weakest


@inlined
def appraise_all(
    rules: EdgeRules,
    edge: PartEdge,
    curve: Floats,
    video: PartVideo,
    tables: PartArrays,
    now: float,
) -> float:
    """Call `appraise` for each of a video's renditions, and return the least result."""
    video.reach, video.least_reach, weakest, number = 0, np.inf, np.inf, video.first_stretch
    while number != NONE:
        if before(tables, number) == NONE:
            weakest = min(weakest, appraise(rules, edge, curve, video, tables, number, now))
        number = tables.stretches[number].next
    return weakest


@compiled
def update_furthest(
    group: PartGroup,
    tables: PartArrays,
    rows: Ints,
    now: float,
    shares: Floats,
    sums: Floats,
    furthest: Ints,
) -> None:
    """Work out the furthest position that each share of a video's viewings get to, for `explain`.

    That is done at a tick, for videos just fetched whose viewings have grown by a quarter. `sums`
    is scratch, with a zero for each block.
    """
    videos, curves = group.videos, tables.stretch_reach
    for row in rows:
        viewings, result = int(group.states[row, COUNT]), furthest[row]
        if videos[row].fetched_at < now - group.rules.tick or 1 < viewings < 1.25 * result[-1]:
            continue
        for k in range(len(result)):
            result[k] = NONE if k < len(shares) else viewings
        curve, most, number = curves[videos[row].edge], 0.0, videos[row].first_stretch
        while number != NONE:
            stretch = tables.stretches[number]
            popularity = _popularity(tables.renditions[stretch.rendition])
            usual = _average_reach(curve[stretch.block]) * popularity
            sums[stretch.block] += _own_reach(stretch, usual)
            most, number = max(most, sums[stretch.block]), stretch.next
        number = videos[row].first_stretch
        while number != NONE:
            stretch = tables.stretches[number]
            for k in range(len(shares)):
                if sums[stretch.block] >= shares[k] * most:
                    result[k] = max(result[k], stretch.highest)
            number = stretch.next
        for block in range(len(sums) if most else 0):
            sums[block] = 0


@inlined
def ranks_video(edge: PartEdge, stretch: Stretch) -> bool:
    """Whether it counts for its video's rank: it is wanted, and takes room or may cost a write."""
    return stretch.wanted and (stretch.size > 0 or is_selective(edge))


@inlined
def _arrivals(viewers: Viewers, reach: float) -> float:
    """Return how many of these will get to where the average reach is `reach`."""
    return viewers.number * min(reach / viewers.reach, 1)


@inlined
def _followers(
    stretch: Stretch, inside: int, nearest: Viewers, second: Viewers, reach: float
) -> tuple[float, int]:
    """Return the hits by viewers under way on parts that the first of them is yet to store.

    Also return by how many positions they follow that one.
    """
    if inside > 1:  # half of what is stored from now on is ahead of both
        return max(_arrivals(nearest, reach), 0.5), (stretch.highest - stretch.lowest) // 2
    if inside:
        return _arrivals(nearest, reach), stretch.latest - nearest.at
    if nearest.number > 1:
        return _arrivals(second, reach) + _arrivals(nearest, reach) * (1 - 1 / nearest.number), 0
    return _arrivals(second, reach), nearest.at - second.at


@inlined
def _note_pace(edge: PartEdge, rendition: Rendition, seconds: float, advance: int) -> None:
    rendition.seconds = rendition.seconds * 0.99 + seconds
    rendition.advance = rendition.advance * 0.99 + advance
    # The least advance lately, as viewers also skip.
    rendition.step = min(advance, (rendition.step or advance) * 17 // 16 + 1)
    # Long intervals weigh more, so this is the pause between bursts if players fetch in bursts.
    weight = min(seconds / edge.fetch_interval, 2) / 64
    edge.fetch_interval = max(edge.fetch_interval + (seconds - edge.fetch_interval) * weight, 1.0)


@inlined
def _own_reach(stretch: Stretch, usual: float) -> float:
    return usual * (stretch.reached + STRETCH_PRIOR) / (stretch.viewings * usual + STRETCH_PRIOR)


@inlined
def _popularity(rendition: Rendition) -> float:
    return (rendition.reached + RENDITION_PRIOR) / (rendition.expected + RENDITION_PRIOR)


@inlined
def _average_reach(counts: Floats) -> float:
    return (counts[REACHED] + FIRST_REACH) / (counts[VIEWINGS] + 1)


@inlined
def _viewers(edge: PartEdge, stretch: Stretch, now: float) -> int:
    return stretch.viewers if _is_recent(edge, stretch.fetched_at, now) else 0


@inlined
def _is_recent(edge: PartEdge, time: float, now: float) -> bool:
    return now - time <= PATIENCE * edge.fetch_interval
