import pytest

from operators.records import EXPIRED, HIT, MISS, UNCACHEABLE, UNSTATED
from pipeline.messages.cache_status import read_cache_status

MEANINGS = {
    HIT: ["STALE", "MISS, HIT", "MISS-REFRESH", "MISS-CLUSTER-REFRESH", "shield; hit; ttl=9",
          "edge; fwd=stale; fwd-status=304", '"Next.js"; hit; fwd=stale'],
    MISS: ["MISS-CLUSTER", "REMOTE_HIT", "origin; hit, whitelabel; fwd=uri-miss; stored"],
    EXPIRED: ["TCP_REFRESH_MISS", "edge; fwd=stale", "edge; fwd=stale; fwd-status=200; stored"],
    UNCACHEABLE: ["HITPASS", "CONFIG_NOCACHE", "edge; fwd=bypass"],
    UNSTATED: ["-", "PARTIAL_HIT", "edge; fwd=partial"],
}  # fmt: skip


@pytest.mark.parametrize(("text", "status"), [(t, s) for s, ts in MEANINGS.items() for t in ts])
def test_the_words_of_vendors(text, status):
    assert read_cache_status(text) == status
