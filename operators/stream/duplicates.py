"""Drop the second copy of each request while an edge's log arrives twice, as from two shippers.

One identical pair proves nothing: with whole seconds, real logs have them too. But in a log that is
sent twice no request is alone. So each edge has a score, which pairs raise and single requests
lower, and half of its identical requests are dropped while that is high.
"""

from typing import Any

import numpy as np

from operators.model.arrays import Flags, Ints
from operators.model.compiled import compiled, inlined
from operators.stream.record import Named, Rows
from operators.stream.requests import KeyedRequests
from operators.stream.snapshots import Persistent
from operators.stream.table import NamedTable

# Viewers of a live stream behind one address make pairs half of the time, and do not reach DOUBLED.
# Where no client is named, a script that fetches everything twice may, so more pairs are needed.
DOUBLED, DOUBLED_WITHOUT_CLIENTS, HIGHEST, SINGLE = 64, 256, 288, -8
# Fewer pairs do for an edge that has never had a single request, if they name their clients.
DOUBLED_FROM_START = 4


class EdgeScore(Named):
    score: int = 0
    has_singles: bool = False
    last_pair: int = 0  # its video and part; a steady demand for one thing is no evidence
    dropped: int = 0


class DuplicateFilter(Persistent):
    """The result depends only on the requests so far, and not on how they were batched.

    With `suspected`, an edge counts as doubled until its first single request.
    """

    STORED = ("edges",)

    def __init__(self, suspected: bool = False) -> None:
        self.edges, self._suspected = NamedTable(EdgeScore), suspected

    def copies(self, requests: KeyedRequests) -> Flags:
        """Flag the rows to drop. They are sorted by `order_of`, and hold whole instants."""
        r, copies = requests, np.zeros(len(requests), np.bool_)
        rows, _ = self.edges.add_named(r.edge_key, r.edge)
        content = r.video_key, r.time, r.part, r.size, r.negative, r.cache_status, r.due
        _find_copies(self.edges.records, rows, content, r.client, self._suspected, copies)
        return copies

    def dropped(self) -> dict[str, int]:
        """Return the counts of the edges that have had duplicates."""
        counts = self.edges.records["dropped"]
        if not len(rows := np.flatnonzero(counts)):
            return {}
        return dict(zip(self.edges.names(rows), counts[rows].tolist(), strict=True))


@compiled
def _find_copies(
    edges: Rows[EdgeScore], rows: Ints, content: Any, client: Ints, suspected: bool, copies: Flags
) -> None:
    video, time, part = content[:3]
    first = 0
    for end in range(1, len(rows) + 1):
        if end < len(rows) and rows[end] == rows[first] and _are_alike(content, first, end):
            continue
        edge, is_precise = edges[rows[first]], time[first] % 1 != 0
        pairs = _pair_up(client, first, end, is_precise, copies) if end - first > 1 else 0
        if 2 * pairs < end - first:
            edge.score, edge.has_singles = max(edge.score + SINGLE, 0), True
        elif pairs == 1 and edge.last_pair != video[first] + part[first]:
            edge.score, edge.last_pair = min(edge.score + 1, HIGHEST), video[first] + part[first]
        if pairs:
            needed = DOUBLED if client[first] else DOUBLED_WITHOUT_CLIENTS
            if not edge.has_singles and suspected:
                needed = 0
            elif not edge.has_singles and client[first]:
                needed = 1 if is_precise else DOUBLED_FROM_START
            if edge.score >= needed:
                edge.dropped += pairs
            else:
                for row in range(first, end):
                    copies[row] = False
        first = end


@inlined
def _are_alike(content: Any, a: int, b: int) -> bool:
    video, time, part, size, negative, status, due = content
    if video[a] != video[b] or time[a] != time[b] or part[a] != part[b]:
        return False
    return (size[a], negative[a], status[a], due[a]) == (size[b], negative[b], status[b], due[b])


@inlined
def _pair_up(client: Ints, first: int, end: int, any_client: bool, copies: Flags) -> int:
    """Flag every second row of each client, and return how many those are.

    Two shippers may key their clients differently, so a precise time alone makes a pair.
    """
    row, pairs = first + 1, 0
    while row < end:
        copies[row] = any_client or client[row] == client[row - 1]
        pairs += copies[row]
        row += 1 + copies[row]
    return pairs
