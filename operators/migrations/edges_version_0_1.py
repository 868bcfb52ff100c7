"""Opening a group's edges as version 0.1 stored them in format 2: with no model of the disk.

Its parts were linked by their last miss. A part was held if its video was, and had missed no
earlier than a minute before the admission. Those, and the last minute's misses, go on the disk.
"""

import numpy as np

from operators.edges.cache_model.disk import OWNED, QUEUED, SPARE, USED, Entry, no_links
from operators.edges.parts.tables import Part, PartEdge, PartVideo, Rendition, Stretch
from operators.edges.tables import Change
from operators.model.arrays import Ints, Records
from operators.settings import HOLD_SECONDS, SHORTEST_HOLD_SECONDS
from operators.stream.linked_lists import AFTER, BEFORE
from operators.stream.record import NONE
from operators.stream.snapshots import Snapshot
from operators.stream.table import NamedTable, Table


def is_old(state: Snapshot) -> bool:
    return "table" in state.get("parts", ())


def migrated(state: Snapshot, now: float, delay: float) -> Snapshot:
    storage, old = state["storage"], state["parts"]["table"]["records"]
    parts = Table(Part, links=no_links(3))
    if len(old):
        edges = PartEdge.converted(storage["edges"]["records"])
        videos = PartVideo.converted(storage["videos"]["records"])
        _fill(parts, old, edges, videos, now, delay)
        storage = storage | {
            "edges": storage["edges"] | {"records": edges},
            "videos": storage["videos"] | {"records": videos},
        }
    tables = {
        "parts": parts.snapshot(),
        "stretches": Table(Stretch).snapshot(),
        "renditions": NamedTable(Rendition).snapshot(),
        "stretches_kept": 0,
    }
    pending, files = Change.converted(state["score"]["pending"]), Table(Entry, links=no_links(2))
    engine = {
        "tables": tables,
        "longest_gap": state["longest_gap"],
        "hit_counter": {"pending": pending, "files": files.snapshot()},
    }
    return state | {"storage": storage, "engine": engine}


def _fill(
    table: Table[Part], old: Records, edges: Records, videos: Records, now: float, delay: float
) -> None:
    table.add(np.ascontiguousarray(old["key"]))
    parts, links = table.records, table.vectors("links")
    for name in ("size", "missed_at", "missed_before", "video"):
        parts[name] = old[name]
    is_held = videos["place"][old["video"]] != NONE
    since = np.where(is_held, videos["admitted_at"][old["video"]], now) - HOLD_SECONDS
    stored = np.flatnonzero((old["missed_at"] >= since) & (old["size"] > 0))
    stored = stored[np.lexsort((old["key"][stored], old["missed_at"][stored]))]
    spare, video, edge = stored[~is_held[stored]], old["video"], videos["edge"][old["video"]]
    parts["on_disk"][stored] = parts["counted"][stored] = True
    parts["queue"][spare], parts["wanted"] = SPARE, is_held
    parts["grace_until"][spare] = old["missed_at"][spare] + delay + SHORTEST_HOLD_SECONDS
    _link(links[:, OWNED], stored, video, videos["first_part"])
    _link(links[:, USED], stored, edge, edges["least_recent"])
    _link(links[:, QUEUED], spare, edge, edges["first_spare"])
    videos["size"] = np.bincount(video[stored], old["size"][stored], len(videos))
    videos["parts"] = np.bincount(video[stored], minlength=len(videos))
    edges["stored"] = np.bincount(edge[stored], old["size"][stored], len(edges))


def _link(links: Ints, rows: Ints, owners: Ints, firsts: Ints) -> None:
    """Make a circular list of each owner's rows, in the order given."""
    rows = rows[np.argsort(owners[rows], kind="stable")]
    is_first = np.diff(owners[rows], prepend=NONE) != 0
    following = np.roll(rows, -1)
    following[np.roll(is_first, -1)] = rows[is_first]
    links[rows, AFTER], links[following, BEFORE] = following, rows
    firsts[owners[rows[is_first]]] = rows[is_first]
