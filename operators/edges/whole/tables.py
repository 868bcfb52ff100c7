"""The records of the engine for whole videos."""

from operators.edges.tables import Arrays, Edge, Video, View


class WholeEdge(Edge):
    charged: int = 0  # under --min-uses, what the budget has counted of `bytes_written`


class WholeVideo(Video):
    size: int = 0  # bytes; 0 until a request has told
    keeps_size: bool = False  # its size is from format 1, whose updates will not repeat it
    is_awaited: bool = False  # it is held, and the cache is to store it at its next miss
    serving: bool = False  # whether it is held, given the delay of decisions


WholeArrays = Arrays[WholeEdge, WholeVideo]
WholeView = View[WholeEdge, WholeVideo]
