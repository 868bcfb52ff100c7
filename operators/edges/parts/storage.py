"""The tables of parts, stretches and renditions: finding their rows, and sweeping them."""

import numpy as np

from operators.edges.cache_model.disk import LIST_HEADS, Entries, no_links
from operators.edges.cache_model.sampled import MeteredFetches
from operators.edges.parts.tables import (
    BLOCK_BITS,
    Part,
    PartArrays,
    PartEdge,
    PartRequests,
    PartVideo,
    Rendition,
    Run,
    Stretch,
    is_followed,
    is_ghost,
)
from operators.model.arrays import Flags, Ints
from operators.model.compiled import compiled
from operators.stream.key_groups import grouped
from operators.stream.record import NONE, Rows
from operators.stream.snapshots import Persistent
from operators.stream.table import NamedTable, Table, pair_keys, renumber
from operators.stream.updates import Fetches

CLOCK_POSITIONS = 2**40  # no video has this many bytes or ticks, so such positions are a clock's
# The table of parts may grow by a quarter between sweeps, or a small one to double its length.
LEAST_SWEPT, SPARE_PARTS = 16_384, 131_072
# The stretches of idle videos are forgotten once the table has doubled, and grown by this many.
SPARE_STRETCHES = 65_536


class PartStorage(Persistent):
    """Owns the tables between calls to compiled code."""

    STORED = ("parts", "stretches", "renditions", "stretches_kept")

    def __init__(
        self, edges: NamedTable[PartEdge], videos: NamedTable[PartVideo], partial: bool
    ) -> None:
        self._edges, self._videos, self._partial = edges, videos, partial
        self.parts = Table(Part, links=no_links(3), runs=Run.array(1)[0, ...])
        self.stretches, self.renditions = Table(Stretch), NamedTable(Rendition)
        self.stretches_kept = 0  # by the last `forget_stretches`
        self._sweep_at = LEAST_SWEPT

    def open(self) -> PartArrays:
        return PartArrays(
            Entries(self.parts.records, self.parts.vectors("links")),
            self.parts.vectors("runs"),
            self.stretches.records,
            self.renditions.records,
            self._edges.vectors("stretch_reach"),
            self._edges.vectors("whole_reach"),
            self._partial,
        )

    def look_up(self, fetches: MeteredFetches, chosen: Ints, default_size: int) -> PartRequests:
        """Find or add the rows that the chosen fetches refer to."""
        f, videos, edges = fetches, self._videos, self._edges.records
        pairs = pair_keys(f.video_key.take(chosen), f.edge_key.take(chosen))
        rows = videos.find(pairs)
        order, bounds = grouped(videos.records["edge"][rows], len(edges))
        chosen, pairs, rows = chosen.take(order), pairs.take(order), rows.take(order)
        part, size, position = (column.take(chosen) for column in (f.part, f.size, f.position))
        size = np.where((size == 0) & (part != 0), default_size, size)
        stretch = np.full(len(chosen), NONE)
        if self._partial and len(placed := np.flatnonzero(f.rendition.take(chosen).lengths)):
            blocks = np.empty(len(placed), np.int64)
            _write_blocks(edges, videos.records, rows.take(placed), position.take(placed), blocks)
            stretch[placed] = self._stretches_of(f, chosen.take(placed), pairs.take(placed), blocks)
        parts, _ = self.parts.add(pair_keys(part, pairs))
        baseline = f.baseline_weight.take(chosen), f.baseline_hit.take(chosen)
        return PartRequests(
            bounds, f.due.take(chosen), size, rows, parts, stretch, position, *baseline
        )

    def sweep(self, now: float) -> None:
        """If the table has grown enough, drop the rows that no later decision depends on."""
        if len(self.parts) <= self._sweep_at:
            return
        wanted = np.empty(len(self.parts), np.bool_)
        _mark_meaningful(self._edges.records, self._videos.records, self.parts.records, now, wanted)
        self._keep_parts(wanted)
        if not (is_listed := self.stretches.records["video"] != NONE).all():
            self._renumber_stretches(self.stretches.keep(is_listed))
        rows = len(self.parts)
        self._sweep_at = rows + max(min(rows, SPARE_PARTS), rows // 4) + LEAST_SWEPT

    def has_many_stretches(self) -> bool:
        """Count only the listed ones, as the number of the others depends on the sweeps."""
        limit, videos = 2 * self.stretches_kept + SPARE_STRETCHES, self.stretches.records["video"]
        return len(videos) > limit and bool(np.count_nonzero(videos != NONE) > limit)

    def videos_in_use(self) -> Flags:
        """Mark the videos that have a key in the cache, or a part that is counted."""
        in_use, parts = np.zeros(len(self._videos.records), np.bool_), self.parts.records
        in_use[parts["video"][parts["counted"] | (parts["uses"] > 0)]] = True
        in_use[self.stretches.records["video"][self.stretches.records["is_candidate"]]] = True
        return in_use

    def forget_stretches(self, kept_videos: Flags) -> None:
        """Drop what was learned of the other videos' stretches, which have no parts.

        The rest are put in the order of their lists, which are walked much faster then.
        """
        videos = self._videos.records
        videos["first_stretch"][~kept_videos] = videos["origin"][~kept_videos] = NONE
        rows = np.empty(len(self.stretches), np.int64)
        self.stretches_kept = _list_stretches(videos, self.stretches.records, rows)
        self._renumber_stretches(self.stretches.select(rows[: self.stretches_kept]))

    def keep_videos(self, wanted: Flags) -> None:
        """Drop all rows of the other videos, none of which is in use."""
        self._keep_parts(wanted[self.parts.records["video"]])
        self.forget_stretches(wanted)

    def renumber(self, new_videos: Ints) -> None:
        """Follow the videos' table, after `keep_videos`."""
        for table in (self.parts, self.stretches):
            renumber(table.records["video"], new_videos)

    def _stretches_of(self, fetches: Fetches, rows: Ints, pairs: Ints, blocks: Ints) -> Ints:
        names = fetches.rendition.take(rows)
        patterns = names.keys()
        found, new = self.stretches.add(pair_keys(patterns + blocks, pairs))
        at_edge = pair_keys(patterns[new], fetches.edge_key[rows[new]])
        added = self.stretches.records[len(self.stretches) - len(new) :]
        added["rendition"] = self.renditions.add_named(at_edge, names.take(new))[0]
        added["block"] = blocks[new]
        return found

    def _keep_parts(self, wanted: Flags) -> None:
        new_rows, edges = self.parts.keep(wanted), self._edges.records
        stretches, links = self.stretches.records, self.parts.vectors("links")
        heads = self._videos.records["first_part"], stretches["first_part"], stretches["first_run"]
        queues = (edges[name] for name in (*LIST_HEADS, "first_lingering"))
        for rows in (links, self.parts.vectors("runs")["next"], *heads, *queues):
            renumber(rows, new_rows)

    def _renumber_stretches(self, new_rows: Ints) -> None:
        stretches = self.stretches.records
        links = stretches["previous"], stretches["next"], self._videos.records["first_stretch"]
        candidates = stretches["next_candidate"], self._edges.records["first_candidate"]
        for rows in (*links, *candidates, self.parts.records["stretch"]):
            renumber(rows, new_rows)
        in_use = np.zeros(len(self.renditions), np.bool_)
        in_use[stretches["rendition"]] = True
        renumber(stretches["rendition"], self.renditions.keep(in_use))


@compiled
def _write_blocks(
    edges: Rows[PartEdge], videos: Rows[PartVideo], rows: Ints, positions: Ints, blocks: Ints
) -> None:
    """Number blocks as a small floating-point format would: 0 to 7 singly, then 8-9, 10-11...

    They count from 0 if the edge's videos often begin there, since a video's first viewer may have
    started in the middle. Otherwise they count from the first position that is seen of the video.
    """
    for i, position in enumerate(positions):
        video = videos[rows[i]]
        if video.origin == NONE:
            edge = edges[video.edge]
            edge.zero_based = edge.zero_based * 0.97 + (3 if position <= 1 else -1)
            video.origin = 0 if edge.zero_based > 0 and position < CLOCK_POSITIONS else position
        offset, shift = max(position - video.origin, 0), 0
        while offset >> shift >= 2 << BLOCK_BITS:
            shift += 1
        blocks[i] = (shift << BLOCK_BITS) + (offset >> shift)


@compiled
def _list_stretches(videos: Rows[PartVideo], stretches: Rows[Stretch], rows: Ints) -> int:
    """Write the rows of each video's stretches in turn. Return how many there are."""
    count = 0
    for video in range(len(videos)):
        number = videos[video].first_stretch
        while number != NONE:
            rows[count], count, number = number, count + 1, stretches[number].next
    return count


@compiled
def _mark_meaningful(
    edges: Rows[PartEdge], videos: Rows[PartVideo], parts: Rows[Part], now: float, wanted: Flags
) -> None:
    for i in range(len(parts)):
        part, edge = parts[i], edges[videos[parts[i].video].edge]
        wanted[i] = (
            part.counted or part.uses > 0 or is_followed(edge, part, now) or is_ghost(edge, part)
        )
