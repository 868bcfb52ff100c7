"""The records of the engine for whole videos."""

from operators.edges.tables import Arrays, Edge, Video, View


class WholeVideo(Video):
    size: int = 0  # bytes; 0 until a request has told
    keeps_size: bool = False  # its size is from format 1, whose updates will not repeat it
    serving: bool = False  # whether it is held, given the delay of decisions


WholeArrays = Arrays[Edge, WholeVideo]
WholeView = View[Edge, WholeVideo]
