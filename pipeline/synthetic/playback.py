"""Generated playback: each request becomes a viewing, with a row for each segment fetched.

Video lengths are log-normal, and a segment's size varies with its scene. A player fills its buffer
at once, then keeps pace. It starts one rendition low, and its bandwidth may change once on the
way. Viewers leave at a falling rate (Weibull), so many go early and those who stay tend to finish.
Where a trace gives a video's length and the time watched, that much is played from its start.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.random import Generator
from scipy.special import ndtri

from operators.model.arrays import Floats, Ints, Texts
from operators.records import Requests
from operators.stream.columns import Columns
from operators.stream.hashing import keys_of
from pipeline.synthetic.requests import BATCH_ROWS, generate
from pipeline.synthetic.settings import GenerateSettings, PlaybackSettings

LENGTH_SPREAD = 0.8  # the standard deviation of a length's logarithm
SCENE_SWING = 0.25  # a segment's size is within this share of its rendition's mean
BUFFERED = 3  # segments fetched at the start, at BUFFER_SPEED times the pace of playing
BUFFER_SPEED = 10
LEAVING_SHAPE = 0.6
RESUMING = 0.1  # the share of viewings that start inside the video
SWITCHING = 0.3  # and of those that change rendition
PARTS_PER_RENDITION = 10**6  # the key 2000017 is that of 2/17: second rendition, segment 17


class Starts(NamedTuple):
    """The requests that start viewings, with real seconds where they are known, and else NaN."""

    requests: Requests
    watched: Floats | float = math.nan
    lasts: Floats | float = math.nan


@dataclass(frozen=True)
class _Viewings(Columns):
    start: Floats
    video: Texts
    video_key: Ints
    edge: Texts
    client: Ints
    length: Floats  # of the video, in segments; the last may be short
    first: Ints  # segment
    segments: Ints  # how many are fetched
    switch: Ints  # how many before the rendition changes
    renditions: Ints  # two columns: before the switch and after


def generate_parts(shape: GenerateSettings, habits: PlaybackSettings) -> Iterator[Requests]:
    """Yield exactly `shape.requests` segment requests, of as many viewings as that takes."""

    def rows_of(viewings: int) -> int:
        starts = generate(replace(shape, requests=viewings))
        return sum(int(drawn.segments.sum()) for drawn in _draw(starts, habits, shape.seed))

    sample = min(shape.requests, BATCH_ROWS)
    viewings, rows = sample, rows_of(sample)
    while True:
        viewings = math.ceil(viewings * 1.002 * shape.requests / rows)
        if (rows := rows_of(viewings)) >= shape.requests:
            break
    left = shape.requests
    for batch in play(generate(replace(shape, requests=viewings)), habits, shape.seed):
        yield batch[:left]
        if (left := left - len(batch)) <= 0:
            return


def play(
    starts: Iterable[Requests | Starts], habits: PlaybackSettings, seed: int = 0
) -> Iterator[Requests]:
    """Play each request of a trace to its viewing's end. Yield the segments in time order."""
    watching: list[_Viewings] = []
    now = -math.inf
    for drawn in _draw(starts, habits, seed):
        batch_of = np.cumsum(drawn.segments) // BATCH_ROWS
        for rows in np.split(np.arange(len(drawn)), np.flatnonzero(np.diff(batch_of)) + 1):
            viewings = _Viewings.concat([*watching, drawn[rows]])
            before, now = now, viewings.start[-1]
            if len(batch := _segments(viewings, before, now, habits)):
                yield batch
            watching = [viewings[_fetched(viewings, now, habits) < viewings.segments]]
    for viewings in watching:
        yield _segments(viewings, now, math.inf, habits)


def _draw(
    starts: Iterable[Requests | Starts], habits: PlaybackSettings, seed: int
) -> Iterator[_Viewings]:
    random, clients = np.random.default_rng([seed, 1]), 0
    for batch in starts:
        requests, *seconds = batch if isinstance(batch, Starts) else Starts(batch)
        kept = ~requests.negative
        if len(requests := requests[kept]):
            watched, lasts = (np.broadcast_to(column, len(kept))[kept] for column in seconds)
            yield _viewings(Starts(requests, watched, lasts), clients + 1, habits, random)
            clients += len(requests)


def _viewings(
    starts: Starts, first_client: int, habits: PlaybackSettings, random: Generator
) -> _Viewings:
    requests, watched, lasts = starts
    count, keys, is_real = len(requests), keys_of(requests.video), ~np.isnan(watched)
    seconds = 60 * habits.video_minutes * np.exp(LENGTH_SPREAD * ndtri(_fraction(keys)))
    drawn = np.ceil(np.fmax(seconds, watched) / habits.segment_seconds)
    exact = np.minimum(
        np.where(lasts > 0, lasts / habits.segment_seconds, drawn), PARTS_PER_RENDITION
    )
    length = np.ceil(exact)
    first = np.floor(length * random.random(count) * (random.random(count) < RESUMING)) * ~is_real
    share = (
        habits.patience * random.weibull(LEAVING_SHAPE, count) / math.log(2) ** (1 / LEAVING_SHAPE)
    )
    played = np.where(is_real, watched / habits.segment_seconds, share * length)
    segments = np.clip(np.ceil(played), 1, length - first).astype(np.int64)
    switch = np.where(random.random(count) < SWITCHING, random.integers(segments), segments)
    # The better of two draws, so higher renditions are the more common.
    renditions = random.integers(len(habits.renditions), size=(count, 2, 2)).max(axis=2)
    return _Viewings(
        start=requests.time,
        video=requests.video,
        video_key=keys,
        edge=requests.edge,
        client=first_client + np.arange(count),
        length=exact,
        first=first.astype(np.int64),
        segments=segments,
        switch=switch,
        renditions=renditions,
    )


def _segments(
    viewings: _Viewings, since: float, until: float, habits: PlaybackSettings
) -> Requests:
    """Return the requests from `since` up to, but not at, `until`."""
    done = _fetched(viewings, since, habits)
    due = _fetched(viewings, until, habits) - done
    row = np.repeat(np.arange(len(viewings)), due)
    step = np.arange(len(row)) - (np.cumsum(due) - due - done)[row]
    paces = np.minimum(step, BUFFERED) / BUFFER_SPEED + np.maximum(step - BUFFERED, 0)
    time = np.clip(np.round(viewings.start[row] + paces * habits.segment_seconds, 3), since, until)
    order = np.argsort(time, kind="stable")
    of, step = viewings[row[order]], step[order]
    rendition = np.where(step < of.switch, *of.renditions.T)
    rendition = np.maximum(rendition - (step == 0), 0)
    segment = of.first + step
    scene = 1 + SCENE_SWING * (2 * _fraction(of.video_key + segment + 1) - 1)
    size = np.sort(habits.renditions)[rendition] * 1e6 / 8 * habits.segment_seconds * scene
    size = np.maximum(size * np.minimum(of.length - segment, 1), 1)
    part = (rendition + 1) * PARTS_PER_RENDITION + segment
    names = np.array([f"{number + 1}/*" for number in range(len(habits.renditions))], object)
    columns = {"part": part, "client": of.client, "rendition": names[rendition]}
    return Requests.of(time[order], of.video, of.edge, size, position=segment, **columns)


def _fetched(viewings: _Viewings, time: float, habits: PlaybackSettings) -> Ints:
    """Count the segments that each viewing has asked for before `time`."""
    paces = (time - viewings.start) / habits.segment_seconds
    steps = np.minimum(paces * BUFFER_SPEED, paces + BUFFERED - BUFFERED / BUFFER_SPEED)
    return np.clip(np.ceil(steps), 0, viewings.segments).astype(np.int64)


def _fraction(keys: Ints) -> Floats:
    """Scatter keys evenly between 0 and 1, so that a video is the same whenever it is played."""
    mixed = keys.view(np.uint64) * np.uint64(0xD6E8FEB86659FD93)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    return ((mixed >> np.uint64(32)) + 0.5) / 2**32
