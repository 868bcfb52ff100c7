"""Fetching videos ahead of demand, at ticks."""

from collections.abc import Iterator

import numpy as np

from operators.edges.engine import AnyEngine
from operators.model.arrays import Floats, Ints
from operators.stream.key_groups import grouped
from operators.stream.record import NONE
from operators.stream.snapshots import Persistent

SHORTLIST_PER_HELD = 4
SAVED_ROUNDS = 12  # unspent budget is kept for about this many rounds


def hold_the_best(engine: AnyEngine, numbers: Ints, now: float) -> None:
    """Make these edges' caches the top of all the videos that they know, as the paper does."""
    for number, rows in _by_edge(engine, np.arange(len(engine.storage.videos)), numbers):
        edge = engine.storage.edges.records[number]
        most = len(rows) if edge["in_bytes"] else min(len(rows), int(edge["capacity"]))
        best, ranks = _best_first(rows, engine.priorities(rows, now), most)
        engine.fetch_ahead(number, best, ranks, most, 0.0, now)


class PrefetchPlanner(Persistent):
    """Spends each edge's budget of fetches on its largest gains.

    Candidates are a shortlist and the videos that changed, so a round never visits the whole
    catalogue. The gain that a fetch must bring rises while the budget runs out and falls while
    it does not, which saves the budget for the rounds that can use it best.
    """

    STORED = ("shortlist",)

    def __init__(self, budget: float) -> None:
        self._budget = budget
        self.shortlist: Ints = np.empty(0, np.int64)

    def round(self, engine: AnyEngine, numbers: Ints, now: float) -> None:
        """Earn budget for these edges' requests since their last tick, and spend it."""
        storage = engine.storage
        candidates = np.union1d(self.shortlist, storage.arrays.changed.filled)
        lists = [self.shortlist[~np.isin(storage.videos.records["edge"][self.shortlist], numbers)]]
        for number, rows in _by_edge(engine, candidates, numbers):
            edge = storage.edges.records[number]
            most = SHORTLIST_PER_HELD * int(edge["held"]) + 64
            best, ranks = _best_first(rows, engine.candidate_priorities(rows, now), most)
            lists.append(best)
            margin = edge["prefetch_margin"] * engine.cutoff(number)
            earned = self._budget * edge["tick_requests"]
            credit = min(edge["prefetch_credit"] + earned, SAVED_ROUNDS * max(earned, 1))
            credit -= engine.fetch_ahead(number, best, ranks, int(credit), margin, now)
            share = edge["prefetch_margin"] * (1.05 if credit < 1 else 0.95)
            edge["prefetch_credit"], edge["prefetch_margin"] = credit, min(max(share, 0.02), 100.0)
        self.shortlist = np.concatenate(lists)

    def renumber(self, new_rows: Ints) -> None:
        self.shortlist = new_rows[self.shortlist]
        self.shortlist = self.shortlist[self.shortlist != NONE]


def _by_edge(engine: AnyEngine, rows: Ints, numbers: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each of these edges with those of the rows that it knows and does not hold."""
    videos = engine.storage.videos.records
    rows = rows[videos["place"][rows] == NONE]
    order, bounds = grouped(videos["edge"][rows], len(engine.storage.edges))
    for number in numbers.tolist():
        yield number, rows[order[bounds[number] : bounds[number + 1]]]


def _best_first(candidates: Ints, ranks: Floats, most: int) -> tuple[Ints, Floats]:
    """Return the best `most` candidates, and their priorities."""
    if len(ranks) > most:
        good = ranks >= np.partition(ranks, -most)[-most]
        candidates, ranks = candidates[good], ranks[good]
    order = np.argsort(-ranks, kind="stable")[:most]
    return candidates[order], ranks[order]
