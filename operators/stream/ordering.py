"""A total order for requests, so that decisions do not depend on the order of arrival."""

from typing import Any

import numpy as np

from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.stream.requests import KeyedRequests


def order_of(requests: KeyedRequests) -> Ints:
    """Sort by time. Ties go by their content, since their order of arrival is an accident.

    The client comes last: its key may be a keyed digest, which differs from run to run.
    """
    r, order = requests, np.argsort(requests.due, kind="stable")
    content = r.video_key, r.edge_key, r.time, r.negative, r.size, r.part, r.whole_file
    _sort_ties(order, r.due, (*content, r.cache_status, r.pinned_until, r.client))
    return order


def in_order(requests: KeyedRequests) -> KeyedRequests:
    return requests[order_of(requests)]


@compiled
def _sort_ties(order: Ints, due: Floats, content: Any) -> None:
    first = 0
    for beyond in range(1, len(order) + 1):
        if beyond == len(order) or due[order[beyond]] != due[order[first]]:
            if beyond - first > 1:
                _shell_sort(order[first:beyond], content)
            first = beyond


@inlined
def _shell_sort(rows: Ints, content: Any) -> None:
    """Most runs of ties are short, and this is quick on those without being slow on long ones."""
    gap = len(rows)
    while gap > 1:
        gap = gap * 4 // 9 | 1 if gap > 8 else 1
        for i in range(gap, len(rows)):
            row, place = rows[i], i
            while place >= gap and _precedes(content, row, rows[place - gap]):
                rows[place] = rows[place - gap]
                place -= gap
            rows[place] = row


@inlined
def _precedes(content: Any, a: int, b: int) -> bool:
    video, edge, time, negative, size, part, whole_file, status, pin, client = content
    if video[a] != video[b]:
        return video[a] < video[b]
    first = edge[a], time[a], negative[a], size[a], part[a], whole_file[a], status[a], pin[a]
    second = edge[b], time[b], negative[b], size[b], part[b], whole_file[b], status[b], pin[b]
    return first < second or (client[a] < client[b] and first == second)
