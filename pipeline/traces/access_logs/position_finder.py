"""The rendition and the position of each row's part."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from operators.model.arrays import Ints
from pipeline.messages.requests import MAX_VIDEO_LENGTH, WRITTEN_KEY
from pipeline.traces.access_logs.inference import note_inferred
from pipeline.traces.access_logs.position_inference import position_pattern
from pipeline.traces.access_logs.sample import SAMPLE_ROWS, Fetch, counting_numbers
from pipeline.traces.arrow_text import contains, lengths_of, names_of, texts_of
from pipeline.traces.cells import Cells, map_distinct, to_numpy
from pipeline.traces.numbers import read_sizes
from pipeline.traces.settings import TraceSettings
from pipeline.urls.patterns import GuardedPattern
from pipeline.urls.positions import MOST_DIGITS, split_positions

FLAG = "--position-pattern"
SPLIT = pa.struct({"rendition": pa.string(), "position": pa.int64()})


class PositionFinder:
    """Fills the columns under --partial, and leaves them blank otherwise."""

    def __init__(self, settings: TraceSettings) -> None:
        self._is_wanted = settings.partial
        self._is_open = settings.partial and settings.position_pattern is None
        self._of_table = ""  # the pattern that a table's first rows showed
        GuardedPattern(settings.position_pattern or "", FLAG)  # a wrong one fails now

    def learn(self, batches: Sequence[Cells]) -> None:
        """Look for the number that counts up in a table's parts. A log's is `AccessLog`'s job."""
        tables = [cells for cells in batches if cells.has("part") and cells.has("client")]
        if not self._is_open or not tables:
            return
        cells = tables[0][:SAMPLE_ROWS]
        columns = (cells.text(role).to_pylist() for role in ("part", "video", "client"))
        rows = zip(*columns, cells.numbers("seconds").tolist(), strict=True)
        fetches = [
            Fetch(f"/{part}", client=f"{client} {video}", time=time)
            for part, video, client, time in rows
            if len(part) <= MAX_VIDEO_LENGTH and not WRITTEN_KEY.fullmatch(part)
        ]
        self._of_table = position_pattern(counting_numbers(fetches))
        if self._of_table:
            note_inferred(cells.file.report, {"position_pattern": self._of_table})

    def find(self, cells: Cells, pattern: str | None) -> tuple[pa.Array, Ints]:
        if not self._is_wanted:
            return pa.repeat("", len(cells)), np.zeros(len(cells), np.int64)
        names = cells.ids("part") if cells.has("part") else cells.text("name")
        renditions, positions = split_names(names, pattern or self._of_table)
        if contains(names, "#").any():  # as in the records that `hrs replay` sends
            is_key = to_numpy(pc.match_substring_regex(names, f"^{WRITTEN_KEY.pattern}$"))
            renditions = pc.if_else(is_key, cells.text("rendition"), renditions)
            stated = np.maximum(read_sizes(cells, "position", 10**MOST_DIGITS - 1), 0)
            positions = np.where(is_key, stated, positions)
        return renditions, positions


def split_names(names: pa.Array, pattern: str | None) -> tuple[pa.Array, Ints]:
    """Split parts' names by the pattern, and those that it does not match by the usual rule."""
    if (long := lengths_of(names) > MAX_VIDEO_LENGTH).any():
        names = pc.if_else(long, "", names)
    found, positions = split_positions(names_of(names))
    if not pattern:
        return texts_of(found), positions
    chosen = GuardedPattern(pattern, FLAG)

    def split(name: str) -> tuple[str, int] | None:
        span = chosen.number_in(name)
        return span and (f"{name[: span[0]]}*{name[span[1] :]}", int(name[slice(*span)]))

    renditions, numbers = map_distinct(names, split, SPLIT).flatten()
    return pc.coalesce(renditions, texts_of(found)), to_numpy(pc.coalesce(numbers, positions))
