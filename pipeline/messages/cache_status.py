"""What a cache did with a request, from the many words that logs have for it."""

import functools
import re

from operators.records import EXPIRED, HIT, MISS, UNCACHEABLE, UNSTATED

# The first pattern that is found decides, so Fastly's HITPASS is no hit.
_MEANINGS = {
    UNSTATED: r"partial",  # some bytes came from the origin, and the log does not say how many
    UNCACHEABLE: r"pass|hitmiss|pipe|synth|dynamic|uncacheable|no_?(cache|store)",
    EXPIRED: r"expired|_modified|refresh_?miss",
    MISS: r"miss|shield|remote_hit|^(0|false|int)\b",
    HIT: r"hit|stale|updating|revalidated|unmodified|^(1|true)$",
}
# Why a request was forwarded, by RFC 9211.
_FORWARDED = {
    "miss": MISS,
    "uri-miss": MISS,
    "vary-miss": MISS,
    "stale": EXPIRED,
    "request": EXPIRED,
    "bypass": UNCACHEABLE,
    "method": UNCACHEABLE,
}
#: How records of PREFIX.requests spell each status: as nginx does.
WORDS = {UNSTATED: None, HIT: "HIT", MISS: "MISS", EXPIRED: "EXPIRED", UNCACHEABLE: "BYPASS"}


@functools.lru_cache(maxsize=256)
def read_cache_status(text: str) -> int:
    """In a list of several caches' statuses, the last is the edge's."""
    word = text.rpartition(",")[2].strip().lower()
    if ";" in word:
        return _read_standard_header(word)
    word = re.sub("^miss(?=.*-refresh)", "hit", word)  # at Fastly, the origin answered 304
    return next((s for s, pattern in _MEANINGS.items() if re.search(pattern, word)), UNSTATED)


def _read_standard_header(member: str) -> int:
    """Read one cache's part of Cache-Status, such as `edge; fwd=stale; fwd-status=304`."""
    found = dict(pair.strip().partition("=")[::2] for pair in member.split(";")[1:])
    if found.get("hit", "?0") != "?0" or found.get("fwd-status") == "304":
        return HIT
    return _FORWARDED.get(found.get("fwd", ""), UNSTATED)
