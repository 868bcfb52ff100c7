"""Estimates each edge's calibration (see `operators.model.timing`) from the videos that it holds.

Each review of the cache adds up the requests that the model expected at each age, and hits give
the requests that were seen.
"""

import numpy as np

from operators.edges.demand import forecast
from operators.edges.tables import Edge, EdgeView
from operators.model.compiled import inlined
from operators.model.kernels import decayed, kernel
from operators.model.timing import STEPS, write_calibration
from operators.stream.record import NONE
from operators.stream.schedule import HOUR

SEEN, EXPECTED = range(2)
BLANK_COUNTS = np.zeros((2, STEPS))

REQUESTS_PER_FIT = 100
# Counts decay over as many requests as the edge holds videos, but over at least this many.
MIN_MEMORY = 1000


@inlined
def note_request(cache: EdgeView, row: int, now: float) -> float:
    """Count a request. If `note_hit` is to be told of it, return its video's excitation."""
    video = cache.group.videos[row]
    cache.edge.calibration_requests += 1
    if cache.group.rules.calibrates and video.place != NONE and forecast.step_now(video, now):
        return forecast.rate_now(cache, row, now)
    return 0.0


@inlined
def note_hit(cache: EdgeView, row: int, rate: float, priority: float) -> None:
    """Count the share of a request that no rhythm explains. `priority` is the one at `rate`."""
    group, edge, video = cache.group, cache.edge, cache.group.videos[row]
    rhythm = edge.has_rhythm * group.rhythms[cache.number, video.terms_class, video.terms_step]
    seen = _weight(edge, priority) * rate / (rate + rhythm)
    group.calibration_counts[cache.number, SEEN, video.terms_step] += seen


@inlined
def note_exposure(cache: EdgeView, row: int, requests: float, priority: float) -> None:
    """In a review, count the requests that a video was expected to get since the last."""
    step = cache.group.videos[row].terms_step
    if requests and step:
        weight = _weight(cache.edge, priority)
        cache.group.calibration_counts[cache.number, EXPECTED, step] += requests * weight


@inlined
def hours_since_review(cache: EdgeView, now: float) -> float:
    """Return the hours of exposure since the last review.

    They are capped, or an outage would count as evidence against the ages that are held after it.
    """
    edge = cache.edge
    if not cache.group.rules.calibrates or edge.recent_requests <= 0:
        return 0.0
    hours = (now - edge.reviewed_at) / HOUR
    return min(hours, 4 * (edge.review_credit + 1) * edge.recent_hours / edge.recent_requests)


@inlined
def fit_if_due(cache: EdgeView) -> None:
    """Recompute an edge's calibration once it has had `REQUESTS_PER_FIT` more requests."""
    group, edge, number = cache.group, cache.edge, cache.number
    if not group.rules.calibrates or edge.calibration_requests < REQUESTS_PER_FIT:
        return
    counts = group.calibration_counts[number]
    write_calibration(counts[SEEN], counts[EXPECTED], edge.horizon, group.calibrations[number])
    decay = kernel(1 / max(edge.held, MIN_MEMORY), edge.calibration_requests)
    edge.calibration_requests = 0
    for kind in (SEEN, EXPECTED):
        for step in range(STEPS):
            counts[kind, step] = decayed(counts[kind, step], decay)


@inlined
def _weight(edge: Edge, priority: float) -> float:
    """Weigh videos near the cut-off most, because only their ranks affect decisions."""
    return edge.usual_cutoff / (edge.usual_cutoff + priority) if edge.usual_cutoff > 0 else 0.0
