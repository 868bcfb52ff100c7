"""The records that a key group stores for each video, and for each video at an edge."""

import numpy as np

from operators.stream.record import NONE, Float32, Int32, Keyed, Named, Row


class Video(Named):
    """Its vector `phi` is Φ summed over all edges."""

    at: float = 0.0  # the time up to which `phi` and `told` have been decayed
    told: float = 0.0  # Φ at the last refresh of its edges
    owed: Int32 = 0  # how many edges that refresh has yet to reach
    edges: Int32 = 0
    turn: Row = NONE  # the pair that was refreshed last
    introduced: Int32 = 0  # how many edges it has been offered to, for prefetching


class Pair(Keyed):
    """Its vector `state` is laid out as in `operators.model.kernels`."""

    at: float = 0.0  # the time up to which `state` has been decayed
    last_request: float = -np.inf
    interval: Float32 = 0  # the seconds between its last two requests
    interval_before: Float32 = 0
    size: int = 0  # the last size that a request gave
    video: Row = NONE
    edge: Row = NONE
    sibling: Row = NONE  # the next in the circular list of a video's pairs
    place: Row = NONE  # NONE unless it is in the heap of silence timers
    fitted: bool = False  # false while it uses the typical parameters
