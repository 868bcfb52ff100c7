"""`--write-budget`, with the writes counted from the decisions."""

import numpy as np
import pytest

from operators.settings import CacheSettings, parse_write_budget
from tests.support.streams import HOUR, START, changes, published, segments, stream, totals

REQUESTS = stream(12_000, 120, videos=3000, edges=1)


def write_times(decided):
    return np.array([change["time"] for change in changes(decided) for _ in change["admit"]])


@pytest.mark.parametrize("model", ["pooled", "paper"])
def test_drive_writes_are_kept_at_every_moment_and_mostly_spent(model):
    times = write_times(published(REQUESTS, 40, {"write_budget": "2dwpd"}, model=model)[0])
    allowed = 2 * 40 * (times - START) / (24 * HOUR)
    assert (np.arange(len(times)) <= allowed).all() and len(times) > 0.8 * 2 * 40 * 5


@pytest.mark.parametrize("prefetch", [0, 0.1])
def test_a_share_of_the_misses_is_kept_and_costs_few_hits(prefetch):
    cache = {"prefetch_budget": prefetch}
    free = published(REQUESTS, 40, cache)
    decided, _, reports = published(REQUESTS, 40, cache | {"write_budget": "10%"})
    writes, hits = len(write_times(decided)), totals(reports, "hits")
    assert 0.08 < writes / (totals(reports, "requests") - hits) <= 0.1005
    assert writes < 0.8 * len(write_times(free[0])) and hits > 0.98 * totals(free[2], "hits")


def test_under_parts_the_budget_is_in_bytes():
    requests, shares = segments(3000, 48, 600, edges=1), []
    for cache in ({}, {"write_budget": "15%"}):
        reports = published(requests, "60kB", cache | {"parts": True})[2]
        missed = totals(reports, "bytes_requested") - totals(reports, "bytes_hit")
        shares.append(totals(reports, "bytes_written") / missed)
    assert shares[0] > 0.2 and 0.12 < shares[1] < 0.155


@pytest.mark.parametrize("mode", ["parts", "partial"])
def test_a_budget_costs_few_byte_hits_though_plain_nginx_leads_at_first(mode):
    """No room may go to nginx's own policy, as the agent would keep it empty."""
    requests = segments(3000, 48, 600, edges=1)
    free, limited = (
        totals(published(requests, "60kB", {mode: True, "write_budget": budget})[2], "bytes_hit")
        for budget in (None, "10%")
    )
    assert limited > 0.9 * free > 0


def test_a_budget_names_its_unit():
    assert parse_write_budget("30 %") == (0.3, 0) and parse_write_budget(".5DWPD") == (0, 0.5)
    for text in ("0.3", "3", "0%", "101%", "-1dwpd", "nan%", ""):
        with pytest.raises(ValueError, match="--write-budget"):
            CacheSettings(capacity="10", write_budget=text)
