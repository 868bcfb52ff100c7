"""Key groups: a hash of the key picks one of a fixed number, and each holds many keys in arrays."""

import math
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from operators.model.arrays import Ints
from operators.stream.columns import Timed
from operators.stream.requests import Arrival, KeyedRequests
from operators.stream.updates import Updates

Rows = TypeVar("Rows", bound=Timed)


@dataclass(frozen=True)
class Parcel(Generic[Rows]):
    """Rows for one group. The sender will send nothing more that is due by the second `through`."""

    sender: int
    senders: int
    rows: Rows
    through: float
    finished: bool
    group: int = 0


def scatter(parcel: Parcel[Rows], keys: Ints, groups: int) -> list[tuple[str, Parcel[Rows]]]:
    """Split a parcel by key. Every group gets one, even if empty, because it carries the time."""
    group_of = (keys % groups).astype(np.int16)
    order = np.argsort(group_of, kind="stable")
    ends = np.cumsum(np.bincount(group_of, minlength=groups))
    return [
        (str(group), replace(parcel, rows=parcel.rows[rows], group=group))
        for group, rows in enumerate(np.split(order, ends[:-1]))
    ]


def by_video(arrival: Arrival, groups: int) -> list[tuple[str, Parcel[KeyedRequests]]]:
    rows, through = arrival.requests, arrival.watermark
    if math.isfinite(through):
        through = math.ceil(through) - (0.0 if arrival.finished else 1.0)
    parcel = Parcel(arrival.reader, arrival.readers, rows, through, arrival.finished)
    return scatter(parcel, rows.video_key, groups)


def by_edge(parcel: Parcel[Updates], groups: int) -> list[tuple[str, Parcel[Updates]]]:
    return scatter(parcel, parcel.rows.edge_key, groups)
