"""A yardstick that needs no optional package."""

from collections.abc import Iterable

from operators.records import Requests
from operators.settings import CacheSettings
from pipeline.evaluation.policies.classic import lru_hits
from pipeline.evaluation.workload import Workload


def lru_served(batches: Iterable[Requests], cache: CacheSettings) -> dict[str, int]:
    """Count LRU's hits at each edge from its first request on: in bytes, if it caches parts."""
    served = {}
    for edge in Workload.of(batches, cache.default_bytes, parts=cache.parts).edges:
        hit = lru_hits(edge, cache.capacity_of(edge.name))
        served[edge.name] = int(edge.size[hit].sum() if cache.parts else hit.sum())
    return served
