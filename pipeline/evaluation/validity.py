"""Checks of whether a trace can support a verdict."""

import math

import numpy as np

from operators.model.arrays import Ints
from operators.settings import CacheSettings, parse_capacity
from pipeline.common.units import counted, duration_text
from pipeline.evaluation.edge_trace import NO_RENDITION
from pipeline.evaluation.metrics import DAY, ScoredPeriod
from pipeline.evaluation.workload import MORE_REQUESTS, NumberedRequests, Workload

MIN_SECONDS = 0.95 * DAY  # a day's log is a little shorter than the day
MIN_REQUESTS = 1000
MIN_REPEATS = 0.02  # as a share of the requests
# A log is taken for a sample if it has a smaller share of the segments within its viewings.
MIN_LOGGED_SHARE = 0.6
SAMPLING_ROWS, MIN_STEPS = 500_000, 100
MIN_SAMPLED_VIDEOS, MIN_SAMPLED_ROOM = 500, 20
MIN_ADJACENT = 0.005  # this share of steps to the very next part shows what the positions count


def too_short(span: ScoredPeriod, scored_requests: int) -> str | None:
    """Return why a trace is too short for a verdict, if it is."""
    if span.seconds < MIN_SECONDS:
        spans = duration_text(span.seconds)
        return f"it spans {spans}, and demand follows a daily cycle. Give it a day at least"
    if scored_requests < MIN_REQUESTS:
        return f"only {scored_requests:,} of its requests follow the warm-up"
    return None


def no_repeats(workload: Workload) -> str | None:
    """Return a warning if nearly every request is for something new, as with a token in each."""
    repeats = 1 - sum(edge.items for edge in workload.edges) / workload.requests
    if workload.requests < MIN_REQUESTS or repeats >= MIN_REPEATS:
        return None
    return (
        f"Only {repeats:.1%} of the requests repeat an earlier one, so no cache could help. "
        "If each path has a session id or a token, leave it out with --video-pattern; "
        "`hrs inspect` shows what was taken for a video."
    )


def thin_sample(workload: Workload, cache: CacheSettings) -> str | None:
    """Return a warning if too few videos were sampled, or would fit, to stand for the others."""
    videos, room = len(workload.video_ids), parse_capacity(workload.scaled(cache).capacity)
    if workload.sample == 1:
        return None
    if videos < MIN_SAMPLED_VIDEOS:
        return f"A sample of this long trace has only {counted(videos, 'video')}. {MORE_REQUESTS}."
    if not room.in_bytes and room.amount < MIN_SAMPLED_ROOM:
        holds = counted(room.amount, "video")
        return f"For a sample of this long trace, the cache shrinks to {holds}. {MORE_REQUESTS}."
    return None


def sampled(workload: Workload) -> str | None:
    """Return a warning if the viewings lack so many segments that the log must be a sample."""
    share = logged_share(workload.first_rows(SAMPLING_ROWS))
    if share is None or share >= MIN_LOGGED_SHARE:
        return None
    return (
        f"The log looks sampled: it has at most about {share:.0%} of the segments within each "
        "viewing. A sample understates hit rates, traffic and money. Log every request, or all "
        "requests for some of the videos. If this cache really gets only those segments, as a "
        "shield or a shard does, give --complete-log."
    )


def logged_share(rows: NumberedRequests) -> float | None:
    """Estimate the share of segment requests that were logged, or return None if that is unknown.

    If a client fetched segment n and one beyond n + 1, it most likely fetched n + 1 too. The
    estimate is how often the log has that one. A seek counts as a single missing segment.
    """
    rows = rows[rows.rendition != NO_RENDITION]
    if (steps := _range_steps(rows)) is None:
        if (index := _segment_indexes(rows)) is None:
            return None
        steps = _steps(index, rows.video, rows.client)[1]
    steps = steps[steps != 0]
    gaps = np.count_nonzero(steps > 1)
    logged = np.count_nonzero((steps[:-1] == 1) & (steps[1:] > 0))
    return logged / (logged + gaps) if logged + gaps >= MIN_STEPS else None


def _range_steps(rows: NumberedRequests) -> Ints | None:
    """Step by 1 to a byte range that goes on from the one before, and by 2 over a gap.

    Returns None if the positions are not byte offsets. Ranges can have any lengths.
    """
    order, steps = _steps(rows.position, rows.rendition, rows.video, rows.client)
    lengths, rises = rows.size[order[:-1]], steps > 0
    if np.count_nonzero(rises & (steps == lengths)) <= MIN_ADJACENT * np.count_nonzero(rises):
        return None
    return np.where(rises, 1 + (steps > lengths), steps)


def _segment_indexes(rows: NumberedRequests) -> Ints | None:
    """Divide positions by their rendition's usual step, as they may be times or byte offsets.

    Returns None if the segments are of uneven length, since a gap then looks like a long one.
    """
    order, steps = _steps(rows.position, rows.rendition, rows.video, rows.client)
    rendition, steps = rows.rendition[order[1:]][steps > 0], steps[steps > 0]
    if not len(steps):
        return None
    if np.mean(steps == 1) > MIN_ADJACENT:  # the positions are indexes already
        return rows.position
    unit = np.full(rows.rendition.max() + 1, math.inf)
    numbers, starts = np.unique(rendition, return_index=True)
    # A low quantile rather than the least step, which may be a video's short last segment.
    unit[numbers] = [np.quantile(own, 0.02, method="lower") for own in np.split(steps, starts[1:])]
    multiples = steps / unit[rendition]
    if np.mean(abs(multiples - multiples.round()) < 0.05) < 0.9:
        return None
    return np.round(rows.position / unit[rows.rendition]).astype(np.int64)


def _steps(values: Ints, *keys: Ints) -> tuple[Ints, Ints]:
    """Sort by keys and then value. Return the order and each rise, which is -1 at a new key."""
    order = np.lexsort((values, *keys[::-1]))
    same_keys = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    return order, np.where(same_keys, np.diff(values[order]), -1)
