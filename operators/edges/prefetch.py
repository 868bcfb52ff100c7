"""Fetching videos ahead of demand, at ticks."""

import numpy as np

from operators.edges.ranking import Cache, fetch_ahead, priorities
from operators.model.arrays import Floats, Ints
from operators.stream.snapshots import Stored
from operators.stream.table import NONE

SHORTLIST_PER_HELD = 4
SAVED_ROUNDS = 12  # unspent budget is kept for about this many rounds


def best_first(cache: Cache, candidates: Ints, now: float, most: int) -> tuple[Ints, Floats]:
    """Return the best `most` candidates that are not held, and their priorities."""
    candidates = candidates[cache.known.place[candidates] == NONE]
    ranks = np.empty(len(candidates))
    priorities(cache, candidates, now, ranks)
    if len(ranks) > most:
        good = ranks >= np.partition(ranks, -most)[-most]
        candidates, ranks = candidates[good], ranks[good]
    order = np.argsort(-ranks, kind="stable")[:most]
    return candidates[order], ranks[order]


def hold_the_best(cache: Cache, known: int, now: float) -> int:
    """Make the cache the top of all `known` videos, as the paper does. Return the fetches."""
    most = known if cache.policy.in_bytes else min(known, cache.policy.capacity)
    return fetch_ahead(cache, *best_first(cache, np.arange(known), now, most), most, 0.0, now)


class Prefetcher(Stored):
    """Spends a budget of fetches on the largest gains.

    Candidates are a shortlist and the videos that changed, so a round never visits the whole
    catalogue. The gain that a fetch must bring rises while the budget runs out and falls while
    it does not, which saves the budget for the rounds that can use it best.
    """

    STORED = ("shortlist", "credit", "margin")

    def __init__(self, budget: float) -> None:
        self._budget = budget
        self.shortlist: Ints = np.empty(0, np.int64)
        self.credit = 0.0
        self.margin = 0.1  # as a share of the weakest held video's priority

    def round(self, cache: Cache, changed: Ints, requests: int, now: float) -> int:
        """Earn budget for `requests`, spend it, and return the fetches."""
        earned = self._budget * requests
        self.credit = min(self.credit + earned, SAVED_ROUNDS * max(earned, 1))
        held = int(cache.held.size[0])
        candidates = np.union1d(self.shortlist, changed)
        self.shortlist, ranks = best_first(cache, candidates, now, SHORTLIST_PER_HELD * held + 64)
        margin = self.margin * max(cache.held.keys[0], 0.0) if held else 0.0
        fetched = fetch_ahead(cache, self.shortlist, ranks, int(self.credit), margin, now)
        self.credit -= fetched
        self.margin = min(max(self.margin * (1.05 if self.credit < 1 else 0.95), 0.02), 100.0)
        return fetched

    def renumber(self, new_rows: Ints) -> None:
        self.shortlist = new_rows[self.shortlist]
        self.shortlist = self.shortlist[self.shortlist != NONE]
