"""What a video's key group tells an edge: the video's state there, each time that it changes."""

from dataclasses import dataclass

from operators.model.arrays import Floats, Ints, Texts
from operators.stream.columns import Timed

# Why the state was sent.
REQUEST = 0
NEGATIVE = 1  # a negative event that the input carried
SILENCE = 2  # one that silence made
REFRESH = 3  # requests at other edges, or a model file
REFITTED = 4
REFIT_FAILED = 5


@dataclass(frozen=True)
class Updates(Timed):
    time: Floats
    video_key: Ints
    edge_key: Ints
    video: Texts
    edge: Texts
    size: Ints
    kind: Ints
    state: Floats  # as of `due`, in 32 bits, laid out as in `operators.model.kernels`
