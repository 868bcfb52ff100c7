"""Estimates each edge's rhythm (see `operators.model.timing`), and tests whether it is real.

The estimate is a life table of the watched videos: for each class and step of age, the requests
and the hours spent waiting for them. A wait is recorded only at its two ends, and the next fit
fills in the steps between.

The test is out of sample. Each estimate is scored on the requests that come *after* it was fitted,
by its log-likelihood ratio against the excitation alone:

    evidence = Σ_requests log(1 + rhythm / excitation) − ∫ rhythm dt

As in Page's CUSUM test, `MIN_GAIN` is subtracted for each request, and each fit resets a negative
total to zero. The estimate affects decisions (`has_rhythm`) only while the total is above
`MIN_EVIDENCE`.
"""

import math

import numpy as np

from operators.edges.tables import EdgeArrays, EdgeEvents, model_of
from operators.model.arrays import Floats
from operators.model.compiled import compiled, inlined
from operators.model.intensity import write_terms
from operators.model.kernels import COUNT, PHI, kernel
from operators.model.preload import AHEAD, preload
from operators.model.timing import (
    CLASSES,
    HOURS,
    MIN_INTERVAL,
    STARTS,
    STEPS,
    class_of,
    excess_rate,
    step_of,
    write_outlook,
)
from operators.stream.record import columns
from operators.stream.schedule import HOUR
from operators.stream.updates import IDLE, INTERVAL, INTERVAL_BEFORE

# What is counted for each class and step. PASSED is the waits that ended in the step, minus those
# that began in it.
REQUESTS, LOG_EXCITATIONS, WAITED, PASSED = range(4)
BLANK_COUNTS = np.zeros((CLASSES, STEPS, 4), np.float32)

# A group is fitted every FIT_HOURS, or sooner if an edge has had MANY_REQUESTS. A fit skips the
# edges that have had fewer than FEW_REQUESTS since their last.
FEW_REQUESTS, MANY_REQUESTS, FIT_HOURS = 256, 20_000, 4.0
# Counts decay over two days, or over three times the age of their step if that is longer.
MEMORY_HOURS = np.maximum(48.0, 3 * STARTS[:-1] / HOUR)
# The log-likelihood ratio above which a rhythm is used, and the hours over which it decays.
MIN_EVIDENCE, EVIDENCE_HOURS = 10.0, 72.0
MIN_GAIN = 0.002  # per request; without it, a busy edge would confirm any tiny misfit of the model
NOTICE = 0.3  # as a share of the interval; see `_excitation`
MAX_SCHEDULED = 0.95  # viewers may still want what a crawler fetches


@inlined
def note_request(group: EdgeArrays, events: EdgeEvents, i: int) -> float:
    """Count a request, before its update is stored. Return the probability that it is scheduled."""
    video, source = group.videos[events.row[i]], events.source[i]
    spacing, edge = events.spacing[source], group.edges[video.edge]
    edge.rhythm_requests += 1
    edge.rhythm_evidence -= MIN_GAIN * video.watched
    if spacing[IDLE] < MIN_INTERVAL:
        events.scheduled[i] = video.scheduled
        return 0.0
    if not (spacing[INTERVAL] and (video.watched or edge.has_rhythm)):
        return 0.0
    cell = (
        video.edge,
        class_of(spacing[INTERVAL_BEFORE], video.scheduled),
        step_of(spacing[INTERVAL]),
    )
    rate = group.rhythms[cell]
    # After an upgrade from format 1 an age may be unknown, and then its wait was not counted.
    if video.watched and video.idle < np.inf:
        predicted = _stored_excitation(group, events, i)
        group.rhythm_counts[cell][REQUESTS] += 1
        group.rhythm_counts[cell][LOG_EXCITATIONS] += math.log(predicted)
        edge.rhythm_evidence += math.log1p(rate / predicted)
    if not (rate and edge.has_rhythm):
        return 0.0
    excitation = _approximate_excitation(group, events, i)
    chance = rate / (rate + (1 - video.scheduled) * excitation)
    events.scheduled[i] = MAX_SCHEDULED * chance
    return chance


@inlined
def note_wait(group: EdgeArrays, row: int, now: float) -> None:
    """Count a watched video's wait since its latest update, or since the last fit."""
    video = group.videos[row]
    edge = group.edges[video.edge]
    since = max(video.at, edge.rhythm_at)
    if now > since and video.idle < np.inf:
        counts = group.rhythm_counts[video.edge, video.timing_class]
        for sign, time in ((-1, since), (1, now)):
            age = min(video.idle + (time - video.at), STARTS[STEPS - 1])
            step = step_of(age)
            hours = sign * (age - STARTS[step]) / HOUR
            edge.rhythm_evidence -= hours * group.rhythms[video.edge, video.timing_class, step]
            counts[step, WAITED] += hours
            counts[step, PASSED] += sign


def fit_if_due(group: EdgeArrays, now: float) -> None:
    """Called at each tick. An unused rhythm that seems to pass the test brings the fit forward."""
    edges = columns(group.edges)
    requests, hours = edges["rhythm_requests"].max(), (now - edges["rhythm_at"].max()) / HOUR
    is_late = hours >= min(FIT_HOURS, (now - edges["start"].min()) / HOUR / 4)
    is_promising = (edges["rhythm_evidence"][~edges["has_rhythm"]] > MIN_EVIDENCE).any()
    if requests >= (FEW_REQUESTS if is_late or is_promising else MANY_REQUESTS):
        _fit(group, now)


@compiled
def _fit(group: EdgeArrays, now: float) -> None:
    """Finish scoring each edge's previous estimate, and replace it with a new one."""
    for row in range(len(group.videos)):
        preload(group.videos, row + 2 * AHEAD)
        video = group.videos[row]
        if video.watched and group.edges[video.edge].rhythm_requests >= FEW_REQUESTS:
            note_wait(group, row, now)
    for number in range(len(group.edges)):
        edge = group.edges[number]
        if edge.rhythm_requests < FEW_REQUESTS:
            continue
        hours, edge.rhythm_at = (now - edge.rhythm_at) / HOUR, now
        edge.rhythm_requests, edge.has_rhythm = 0, False
        counts, rhythm = group.rhythm_counts[number], group.rhythms[number]
        for k in range(CLASSES):
            for step in range(STEPS - 2, 0, -1):
                cell, later = counts[k, step], counts[k, step + 1]
                if not (later[PASSED] or cell[WAITED] or cell[REQUESTS] or rhythm[k, step]):
                    continue
                edge.rhythm_evidence -= later[PASSED] * HOURS[step] * rhythm[k, step]
                cell[WAITED] += later[PASSED] * HOURS[step]
                cell[PASSED], later[PASSED] = cell[PASSED] + later[PASSED], 0
                rhythm[k, step] = excess_rate(cell[REQUESTS], cell[WAITED], cell[LOG_EXCITATIONS])
                edge.has_rhythm |= rhythm[k, step] > 0
                decay = kernel(1 / MEMORY_HOURS[step], hours)
                for j in range(PASSED):
                    cell[j] = cell[j] * decay if abs(cell[j]) > 1e-9 else 0.0
        counts[:, 1, PASSED] = 0
        edge.has_rhythm &= edge.rhythm_evidence > MIN_EVIDENCE
        edge.rhythm_evidence = max(edge.rhythm_evidence, 0.0) * kernel(1 / EVIDENCE_HOURS, hours)
        if edge.has_rhythm:
            look_ahead(group, number)


@inlined
def look_ahead(group: EdgeArrays, number: int) -> None:
    """Recompute an edge's outlooks, after its rhythm or its horizon has changed."""
    for k in range(CLASSES):
        write_outlook(
            group.rhythms[number, k], group.edges[number].horizon, group.outlooks[number, k]
        )


@inlined
def _stored_excitation(group: EdgeArrays, events: EdgeEvents, i: int) -> float:
    """Return the excitation that the model predicted for a request, from the stored state."""
    row, state = events.row[i], group.state_scratch
    for j in range(len(state)):
        state[j] = group.states[row, j]
    return _excitation(group, events, i, state, (events.due[i] - group.videos[row].at) / HOUR)


@inlined
def _approximate_excitation(group: EdgeArrays, events: EdgeEvents, i: int) -> float:
    """Estimate the same by taking the request out of its update, which may change the regime.

    Unless a video is watched, a sweep may have dropped its stored state.
    """
    state, scales = group.state_scratch, len(group.model.rates) - 2
    for j in range(len(state)):
        state[j] = events.states[events.source[i], j]
    state[COUNT] -= events.events[i]
    for k in range(scales):
        state[PHI + k] = max(state[PHI + k] - events.events[i], 0.0)
    return _excitation(group, events, i, state, 0.0)


@inlined
def _excitation(
    group: EdgeArrays, events: EdgeEvents, i: int, state: Floats, hours_old: float
) -> float:
    """Return the excitation at a request, from a scratch copy of a state that is `hours_old`.

    Requests at other edges are decayed further, by a share of the video's interval. A crawler that
    visits those edges first does give notice, but too late for a video that has been evicted.
    """
    model = model_of(group, group.videos[events.row[i]].edge)
    scales, notice = len(model.rates) - 2, NOTICE * events.spacing[events.source[i], INTERVAL]
    for k in range(scales):
        state[PHI + scales + k] *= kernel(model.rates[k], notice / HOUR)
    terms, total = group.scratch[: scales + 2], 1e-12
    write_terms(model, state, terms)
    for k in range(len(terms)):
        total += terms[k] * kernel(model.rates[k], hours_old)
    return total
