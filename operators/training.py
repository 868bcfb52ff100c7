"""Offline training on a whole trace, through the same parts as the job."""

import math
from collections import deque
from collections.abc import Callable, Iterable

import msgspec

from operators.edges.cache import EdgeCache
from operators.edges.operator import each_edge
from operators.records import Refit, Requests
from operators.settings import CacheSettings, ModelSettings
from operators.stream.requests import KeyedRequests
from operators.stream.schedule import HOUR
from operators.trained import TrainedModel
from operators.videos.group import VideoGroup
from operators.videos.operator import in_order

FOREVER = 1e9  # hours


def train(
    batches: Iterable[Requests], settings: ModelSettings, timer: Callable[[], float]
) -> tuple[TrainedModel, list[Refit]]:
    """Fit to one or more time-ordered batches. Return the model, and the final fits."""
    settings = msgspec.structs.replace(settings, refit_hours=FOREVER)
    videos = VideoGroup(settings, None, timer)
    if not settings.pooled:
        videos.history.trained = FOREVER * HOUR  # so there are no early refits, only the last
    edges: dict[str, EdgeCache] = {}
    start, end = math.inf, -math.inf
    for batch in filter(len, batches):
        start, end = min(start, float(batch.time[0])), float(batch.time[-1])
        updates, _ = videos.advance(in_order(KeyedRequests.of(batch, batch.time)), end)
        for edge, own in each_edge(updates) if settings.pooled else ():
            if edge not in edges:
                edges[edge] = EdgeCache(edge, settings, CacheSettings(capacity="1"), None, timer)
            deque(edges[edge].advance(own, end), maxlen=0)

    if settings.pooled:
        fits = [fit for cache in edges.values() if (fit := cache.edge.refit(end))]
    else:
        _, fits = videos.refit(start, max(end, start + 1))
    weights = {edge: cache.edge.weights for edge, cache in edges.items()}
    end = max(end, start + 1)
    return TrainedModel(start, end, videos.export(end), videos.typical, weights), fits
