"""What a key group keeps of its videos, of their edges, and of each video at each edge."""

import numpy as np

from operators.stream.table import NO_ROW, record

EDGE = record(key=0, name=0)

# Its vector `phi` is Φ summed over all edges.
VIDEO = record(
    key=0,
    name=0,
    at=0.0,  # the time that `phi` and `told` stand at
    told=0.0,  # the Φ that the video's edges last heard of
    owed=np.int32(0),  # edges that have yet to hear of it
    edges=np.int32(0),
    turn=NO_ROW,  # the pair that was refreshed last
    introduced=np.int32(0),  # to how many of the group's edges, for prefetching
)

# Its vector `state` is laid out as in `operators.model.kernels`.
PAIR = record(
    key=0,
    at=0.0,  # the time that `state` stands at
    last_request=-np.inf,
    interval=np.float32(0),  # the seconds between its last two requests
    interval_before=np.float32(0),
    size=0,  # the last one given
    video=NO_ROW,
    edge=NO_ROW,
    sibling=NO_ROW,  # a video's pairs form a ring
    place=NO_ROW,  # NONE unless it is in the heap of coming silences
    fitted=False,  # whether its parameters are its own, and not just typical
)
