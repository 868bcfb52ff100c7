"""Each edge's schedule of ticks and refits, and what is worked out at a tick."""

import math

import numpy as np

from operators.edges.demand.rhythms import look_ahead
from operators.edges.tables import Edge, EdgeArrays, EdgeEvents, is_selective
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled
from operators.model.kernels import kernel_integral
from operators.stream import schedule
from operators.stream.record import Rows
from operators.stream.schedule import DAY, HOUR
from operators.stream.updates import NEGATIVE, REQUEST

# Under --min-uses contents stay far longer, and a horizon that long would miss every short trend.
SELECTIVE_HORIZON = 0.15


@compiled
def note_updates(
    edges: Rows[Edge], tick: float, window: float, numbers: Ints, due: Floats, stop: float
) -> tuple[int, float]:
    """Note updates in time order, up to `stop` or the first tick. Return their count and that time.

    An update brings its edge's tick forward if the edge is new or was silent for a day.
    """
    for i, now in enumerate(due):
        if now > stop:
            return i, stop
        edge = edges[numbers[i]]
        was_silent = now - edge.latest > DAY
        if schedule.begins_at(edge, now, window):
            edge.next_refit, edge.last_tick = schedule.next_refit(edge, now, window), now
            edge.recent_requests = edge.recent_hours = 0.0
            was_silent = True
        if was_silent:
            edge.next_tick = schedule.next_tick(edge, np.ceil(now) - 1, tick)
            stop = min(stop, edge.next_tick)
    return len(due), stop


@compiled
def count_viewings(edges: Rows[Edge], events: EdgeEvents) -> None:
    for number in range(len(edges)):
        edge, viewings = edges[number], 0
        for i in range(events.bounds[number], events.bounds[number + 1]):
            viewings += events.events[i] * (events.kind[i] == REQUEST)
            edge.negatives += events.kind[i] == NEGATIVE
        edge.tick_requests += viewings
        edge.viewings += viewings


@compiled
def tick(group: EdgeArrays, numbers: Ints, now: float) -> None:
    """Bring these edges' request rates and horizons up to date, and set their next ticks."""
    rules = group.rules
    for number in numbers:
        edge = group.edges[number]
        hours = (now - edge.last_tick) / HOUR
        left = math.exp(-hours / 24)
        edge.recent_requests = edge.recent_requests * left + edge.tick_requests
        edge.recent_hours = edge.recent_hours * left + hours
        edge.recent_written = edge.recent_written * left + edge.bytes_written - edge.written_by_tick
        edge.last_tick, edge.tick_requests, edge.written_by_tick = now, 0, edge.bytes_written
        edge.next_tick = schedule.next_tick(edge, now, rules.tick)
        if now >= edge.next_refit:
            edge.next_refit = schedule.next_refit(edge, now, rules.refit_window)
        edge.turnover = edge.capacity * edge.recent_hours / max(edge.recent_written, 1)
        edge.turnover = min(edge.turnover, rules.longest_horizon)
        if rules.pooled and edge.recent_requests > 0 and edge.recent_hours > 0:
            turnover = edge.held / (edge.recent_requests / edge.recent_hours)
            if is_selective(edge):
                turnover = SELECTIVE_HORIZON * edge.turnover
            edge.horizon = horizon = min(rules.horizon * turnover, rules.longest_horizon)
            for k, rate in enumerate(group.model.rates):
                group.means[number, k] = kernel_integral(rate, horizon) / horizon if horizon else 1
            if edge.has_rhythm:
                look_ahead(group, number)
