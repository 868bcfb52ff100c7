"""The few URLs that `hrs inspect` shows, split into video, rendition and position."""

import numpy as np
import pyarrow as pa

from operators.model.arrays import Flags
from pipeline.common.addresses import hide_addresses
from pipeline.traces.access_logs.parsing import Urls
from pipeline.traces.access_logs.position_finder import split_names
from pipeline.traces.access_logs.sample import PLAYLIST_TYPES, extension
from pipeline.traces.cells import Cells
from pipeline.traces.diagnostics.report import SplitUrl
from pipeline.traces.settings import TraceSettings
from pipeline.urls.part_names import PartNamer
from pipeline.urls.patterns import GuardedPattern

URLS_SHOWN = 3
ROWS_SAMPLED = 1000


def split_urls(cells: Cells, urls: Urls, kept: Flags, settings: TraceSettings) -> list[SplitUrl]:
    """Split a path of each video and kind of file, among rows from all over the batch."""
    s, rows = settings, np.flatnonzero(kept)
    rows = np.union1d(rows[:ROWS_SAMPLED], rows[:: len(rows) // ROWS_SAMPLED + 1])
    namer = PartNamer(s.part_query, s.token_pattern)
    tokens = GuardedPattern(s.token_pattern or "$^", "--token-pattern")
    columns = (cells.columns["video"], urls.path, urls.query, cells.text("named"))
    found = zip(*(column.take(rows).to_pylist() for column in columns), strict=True)
    chosen: dict[tuple[str, str], tuple[str, str]] = {}
    for video, path, query, named in found:
        if (kind := (video, "init" if "/init" in path else extension(path))) not in chosen:
            chosen[kind] = path, namer.name(f"{named or path}?{query}", "" if named else video)
    names = pa.array([name for _, name in chosen.values()], pa.string())
    splits = zip(*(c.tolist() for c in split_names(names, s.position_pattern)), strict=True)
    examples = []
    for ((video, _), (path, _)), (rendition, at) in zip(chosen.items(), splits, strict=True):
        token = hide_addresses("".join(path[a:b] for a, b in tokens.spans(path)))
        shown = hide_addresses(path[:200])
        examples.append(SplitUrl(shown, video, rendition, at if rendition else None, token))
    return examples


def most_varied(urls: list[SplitUrl]) -> list[SplitUrl]:
    """Choose a few, of different videos: first a segment, then other kinds of file."""
    chosen: list[SplitUrl] = []

    def merit(url: SplitUrl) -> tuple[bool, ...]:
        kind = extension(url.path)
        is_new_kind = all(kind != extension(other.path) for other in chosen)
        is_new_video = all(url.video != other.video for other in chosen)
        return (
            bool(chosen) or url.position is not None,
            is_new_video,
            kind not in PLAYLIST_TYPES,
            is_new_kind,
            url.position is not None,
        )

    while urls and len(chosen) < URLS_SHOWN and merit(best := max(urls, key=merit))[1]:
        chosen.append(best)
    return chosen
