"""Opening a group's edges as version 0.1 stored them in format 2: with no model of the disk.

Its parts were linked by their last miss. A part was held if its video was, and had missed no
earlier than a minute before the admission. Those, and the last minute's misses, go on the disk.
"""

import numpy as np

from operators.edges.part_tables import OWNED, QUEUED, SPARE, USED, PartStorage
from operators.edges.tables import EDGE, FLIP, VIDEO
from operators.model.arrays import Ints, Records
from operators.settings import HOLD_SECONDS
from operators.stream.linked_lists import AFTER, BEFORE
from operators.stream.snapshots import Snapshot
from operators.stream.table import NONE, records


def is_old(state: Snapshot) -> bool:
    return "table" in state["parts"]


def migrated(state: Snapshot, now: float) -> Snapshot:
    storage = state["storage"]
    edges = _converted(EDGE, storage["edges"]["records"])
    videos = _converted(VIDEO, storage["videos"]["records"])
    tables = {"edges": storage["edges"] | {"records": edges}}
    tables["videos"] = storage["videos"] | {"records": videos}
    return state | {
        "parts": _parts(state["parts"]["table"]["records"], edges, videos, now).snapshot(),
        "storage": storage | tables,
        "score": {"pending": _converted(FLIP, state["score"]["pending"])},
    }


def _converted(blank: Records, old: Records) -> Records:
    kept = {*(old.dtype.names or ())} & {*(blank.dtype.names or ())}
    return records(blank, len(old), **{name: old[name] for name in kept})


def _parts(old: Records, edges: Records, videos: Records, now: float) -> PartStorage:
    storage = PartStorage()
    if not len(old):
        return storage
    storage.parts.add(np.ascontiguousarray(old["key"]))
    parts, links = storage.parts.records, storage.parts.vectors("links")
    for name in ("size", "missed_at", "missed_before", "video"):
        parts[name] = old[name]
    is_held = videos["place"][old["video"]] != NONE
    since = np.where(is_held, videos["admitted_at"][old["video"]], now) - HOLD_SECONDS
    stored = np.flatnonzero((old["missed_at"] >= since) & (old["size"] > 0))
    stored = stored[np.lexsort((old["key"][stored], old["missed_at"][stored]))]
    spare, video, edge = stored[~is_held[stored]], old["video"], videos["edge"][old["video"]]
    parts["on_disk"][stored] = parts["counted"][stored] = True
    parts["queue"][spare], parts["spare_at"][spare] = SPARE, old["missed_at"][spare]
    _link(links[:, OWNED], stored, video, videos["first_part"])
    _link(links[:, USED], stored, edge, edges["least_recent"])
    _link(links[:, QUEUED], spare, edge, edges["first_spare"])
    videos["size"] = np.bincount(video[stored], old["size"][stored], len(videos))
    videos["parts"] = np.bincount(video[stored], minlength=len(videos))
    edges["stored"] = np.bincount(edge[stored], old["size"][stored], len(edges))
    return storage


def _link(links: Ints, rows: Ints, owners: Ints, firsts: Ints) -> None:
    """Make a circular list of each owner's rows, in the order given."""
    rows = rows[np.argsort(owners[rows], kind="stable")]
    is_first = np.diff(owners[rows], prepend=NONE) != 0
    following = np.roll(rows, -1)
    following[np.roll(is_first, -1)] = rows[is_first]
    links[rows, AFTER], links[following, BEFORE] = following, rows
    firsts[owners[rows[is_first]]] = rows[is_first]
