"""An edge's table: a row for each video that it has heard of."""

from typing import NamedTuple

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.model.kernels import PHI
from operators.stream.table import NONE


class Known(NamedTuple):
    state: Floats  # from its latest update
    at: Floats  # when that was due
    size: Ints  # bytes; 0 until a request has told
    place: Ints  # in the heap of held videos, or NONE
    terms: Floats  # of a held video: λ's coefficient for each rate
    terms_at: Floats
    serving: Flags  # whether the edge holds it, given the delay of decisions
    watched: Flags  # whether the refit window follows it until its next update
    changed: Flags  # since the last tick

    @classmethod
    def blank(cls, scales: int) -> "Known":
        no = np.zeros(1, np.bool_)
        return cls(
            state=np.zeros((1, PHI + 2 * scales), np.float32),
            at=np.full(1, -np.inf),
            size=np.zeros(1, np.int64),
            place=np.full(1, NONE, np.int32),
            terms=np.zeros((1, scales + 2), np.float32),
            terms_at=np.zeros(1),
            serving=no,
            watched=no,
            changed=no,
        )
