"""The cost of a refit: against SciPy, against retraining, and as a pause."""

import time
from collections import defaultdict

import numpy as np

from benchmarks.speed.scaling import arrivals_of, run_flow
from operators.model.likelihood import VideoEvents
from operators.model.video_fit import INITIAL_PARAMETERS, fit_videos
from operators.settings import ModelSettings
from operators.stream.schedule import DAY, HOUR
from operators.training import train
from pipeline.synthetic.requests import generate
from tests.support import reference, streams

PAIRS = 3000
LEAD_IN = 18


def measure(shape, _folder):
    yield against_scipy(shape)
    for model in ("paper", "pooled"):
        _, refits = run_flow(arrivals_of(shape), model=model)
        start = refits[0].time
        early, late = (
            round_seconds([r for r in refits if first <= (r.time - start) / DAY < first + 8])
            for first in (8, 22)
        )
        began = time.perf_counter()
        _, fits = train(generate(shape), ModelSettings(model=model), time.perf_counter)
        # `paper` retrains by one fit; `pooled` has to read the history again to have a sample.
        retraining = fits[0].seconds if model == "paper" else time.perf_counter() - began
        yield (
            f"`{model}`: a round of refits on days 22–30",
            f"{late:.2f} s; retraining on all 30 days takes {retraining:.1f} s",
            f"{retraining / late:.0f}× cheaper; {late / early:.2f}× its cost on days 8–16",
        )
        longest = max(refit.seconds for refit in refits if refit.time > start + DAY)
        yield f"`{model}`: the longest pause for one refit", f"{longest:.2f} s", ""


def round_seconds(refits):
    """The mean time to refit every edge, or every key group, once."""
    return np.mean([r.seconds for r in refits]) * len({r.subject for r in refits})


def against_scipy(shape):
    window, settings = streams.window(rho=np.exp(5)), ModelSettings()
    histories = [streams.events(*pair, window) for pair in sample_pairs(shape)]
    events = VideoEvents(*map(np.concatenate, zip(*histories, strict=True)))
    bounds = np.cumsum([0, *(len(history.time) for history in histories)])
    for _ in range(2):  # the first loads the compiled code
        ours, began = np.tile(INITIAL_PARAMETERS, (len(histories), 1)), time.perf_counter()
        fit_videos(ours, bounds, events, window, settings.max_iterations)
    middle = time.perf_counter()
    theirs = [reference.scipy_fit(INITIAL_PARAMETERS, h.time, h.number, window) for h in histories]
    quick, slow = middle - began, time.perf_counter() - middle
    our_loss, their_loss = (
        sum(streams.loss_and_slope(t, h, window)[0] for t, h in zip(thetas, histories, strict=True))
        for thetas in (ours, theirs)
    )
    return (
        f"`paper`: fitting {len(histories):,} videos, against one SciPy call each",
        f"{quick:.3f} s against {slow:.1f} s",
        f"{slow / quick:.0f}× faster; loss {(our_loss - their_loss) / abs(their_loss):+.4%}",
    )


def sample_pairs(shape):
    """Yield the requests and negative events, in hours, of random pairs in the first window."""
    times, start = defaultdict(list), None
    for batch in generate(shape):
        start = start or batch.time[0] + LEAD_IN * HOUR
        hours = (batch.time - start) / HOUR
        for hour, video, edge in zip(hours[hours < 48], batch.video, batch.edge, strict=False):
            times[video, edge].append(hour)
        if hours[-1] >= 48:
            break
    active = [np.array(hours) for hours in times.values() if hours[-1] >= 0]
    for i in np.random.default_rng(0).permutation(len(active))[:PAIRS]:
        yield active[i], active[i][np.diff(active[i], append=48) >= 12] + 12
