"""The requests that a video is expected to get at an edge, from its state and the edge's weights.

Forecasts decay at different speeds, so a *review* works out those of all held videos again. The
more are held, the rarer the reviews, which keeps the work per request the same at any capacity.
"""

import math

from operators.edges.tables import Edge, EdgeArrays, EdgeEvents, EdgeView, Video, model_of
from operators.model.arrays import Floats
from operators.model.compiled import inlined
from operators.model.intensity import sum_terms, write_terms
from operators.model.kernels import decayed, kernel
from operators.model.preload import AHEAD, preload
from operators.model.timing import STARTS, step_of
from operators.stream import heap
from operators.stream.schedule import HOUR
from operators.stream.updates import IDLE, REQUEST

# A review falls when this credit reaches the number of videos held. Stale priorities cost hits
# mostly where the cache turns over quickly, so admissions earn the most.
CREDIT_PER_REQUEST, CREDIT_PER_ADMISSION = 2, 16


@inlined
def expected_of(group: EdgeArrays, row: int, now: float) -> float:
    """Return the requests per hour that a video ranks by, from its latest state."""
    video, terms = group.videos[row], group.scratch[: len(group.model.rates)]
    model, step = model_of(group, video.edge), step_of(video.idle + (now - video.at))
    write_terms(model, group.states[row], terms)
    mean = sum_terms(model, terms, (now - video.at) / HOUR, group.means[video.edge])
    return with_timing(group, video.edge, (1 - video.scheduled) * mean, video.timing_class, step)


@inlined
def take_update(cache: EdgeView, events: EdgeEvents, i: int) -> None:
    """Forecast from an update from now on."""
    row, now, source = events.row[i], events.due[i], events.source[i]
    idle = 0.0 if events.kind[i] == REQUEST else events.spacing[source, IDLE]
    state = events.states[source]
    _set_terms(cache, row, state, now, idle, events.scheduled[i], events.timing_class[i])
    update(cache, row, now)


@inlined
def update(cache: EdgeView, row: int, now: float) -> None:
    """Work out a video's `expected` from its terms."""
    video = cache.group.videos[row]
    hours_old = (now - video.terms_at) / HOUR
    mean = sum_terms(cache.model, cache.group.terms[row], hours_old, cache.means)
    step = step_now(video, now)
    video.expected = with_timing(cache.group, cache.number, mean, video.terms_class, step)


@inlined
def reload_terms(cache: EdgeView, row: int) -> None:
    """Work out a video's terms from its latest state, as new weights need."""
    video, state = cache.group.videos[row], cache.group.states[row]
    _set_terms(cache, row, state, video.at, video.idle, video.scheduled, video.timing_class)


@inlined
def rate_now(cache: EdgeView, row: int, now: float) -> float:
    """Return a held video's excitation at this instant, which is above 0."""
    rate, terms = 1e-30, cache.group.terms[row]
    hours = (now - cache.group.videos[row].terms_at) / HOUR
    for k in range(len(terms)):
        rate += terms[k] * kernel(cache.model.rates[k], hours)
    return rate


@inlined
def step_now(video: Video, now: float) -> int:
    """Return the step that a video's age is in; see `operators.model.timing`."""
    age = now - video.terms_request
    if age >= STARTS[video.terms_step + 1]:
        video.terms_step = step_of(age)
    return video.terms_step


@inlined
def with_timing(group: EdgeArrays, number: int, mean: float, kind: int, step: int) -> float:
    mean *= group.calibrations[number, step]
    return mean + group.outlooks[number, kind, step] if group.edges[number].has_rhythm else mean


@inlined
def is_review_due(edge: Edge) -> bool:
    """Count a request towards the next review."""
    edge.review_credit += CREDIT_PER_REQUEST
    return edge.review_credit > edge.held


@inlined
def begin_review(cache: EdgeView, now: float) -> None:
    """Work out the decay since the last review once, for `decay`."""
    for k, rate in enumerate(cache.model.rates):
        cache.group.scratch[k] = kernel(rate, (now - cache.edge.reviewed_at) / HOUR)


@inlined
def decay(cache: EdgeView, row: int, now: float) -> float:
    """In a review, bring a video's terms up to date. Return its excitation now.

    Its `expected` then lacks the timing, which `add_timing` adds once the calibration is refitted.
    """
    video, terms, rates = cache.group.videos[row], cache.group.terms[row], cache.model.rates
    untouched, shared = video.terms_at == cache.edge.reviewed_at, cache.group.scratch
    hours, rate, mean = (now - video.terms_at) / HOUR, 0.0, 0.0
    for k in range(len(rates)):
        terms[k] = decayed(terms[k], shared[k] if untouched else kernel(rates[k], hours))
        rate, mean = rate + terms[k], mean + terms[k] * cache.means[k]
    step_now(video, now)
    video.terms_at, video.expected = now, mean
    return rate


@inlined
def add_timing(cache: EdgeView, video: Video) -> None:
    kind, step = video.terms_class, video.terms_step
    video.expected = with_timing(cache.group, cache.number, video.expected, kind, step)


@inlined
def end_review(cache: EdgeView, now: float) -> None:
    """Call when the heap has its new keys."""
    edge, held = cache.edge, cache.held
    heap.reorder(held)
    if edge.held and held.keys[0] < math.inf:
        edge.usual_cutoff += (max(held.keys[0], edge.cutoff) - edge.usual_cutoff) / 10
    edge.review_credit, edge.reviewed_at = 0, now


@inlined
def preload_held(cache: EdgeView, place: int) -> None:
    row = cache.held.rows[min(place, cache.edge.held - 1)]
    preload(cache.group.videos, row)
    preload(cache.group.terms, row)


@inlined
def reload_held(cache: EdgeView) -> None:
    for place in range(cache.edge.held):
        preload_held(cache, place + AHEAD)
        preload(cache.group.states, cache.held.rows[min(place + AHEAD, cache.edge.held - 1)])
        reload_terms(cache, cache.held.rows[place])


@inlined
def _set_terms(
    cache: EdgeView, row: int, state: Floats, at: float, idle: float, scheduled: float, kind: int
) -> None:
    video, terms = cache.group.videos[row], cache.group.terms[row]
    write_terms(cache.model, state, terms)
    for k in range(len(terms) if scheduled else 0):
        terms[k] *= 1 - scheduled
    video.terms_at, video.terms_request = at, at - idle
    video.terms_class, video.terms_step = kind, step_of(idle)
