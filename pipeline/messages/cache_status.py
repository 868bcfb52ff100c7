"""What a cache did with a request, from the many words that logs have for it."""

import functools
import re

from operators.records import EXPIRED, HIT, MISS, UNCACHEABLE, UNSTATED

# The first pattern that is found decides, so Fastly's HITPASS is no hit.
_MEANINGS = {
    UNCACHEABLE: r"pass|hitmiss|pipe|synth|dynamic|uncacheable|no_?(cache|store)",
    EXPIRED: r"expired|_modified|refresh_?miss",
    MISS: r"miss|shield|remote_hit|^(0|false|int)\b",
    HIT: r"hit|stale|updating|revalidated|unmodified|^(1|true)$",
}
#: How records of PREFIX.requests spell each status: as nginx does.
WORDS = {UNSTATED: None, HIT: "HIT", MISS: "MISS", EXPIRED: "EXPIRED", UNCACHEABLE: "BYPASS"}


@functools.lru_cache(maxsize=256)
def read_cache_status(text: str) -> int:
    """In a list of several caches' statuses, the last is the edge's."""
    word = text.rpartition(",")[2].strip().lower()
    return next((s for s, pattern in _MEANINGS.items() if re.search(pattern, word)), UNSTATED)
