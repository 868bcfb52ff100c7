"""Opening a group's edges as version 0.2 stored them: with three models of a disk.

Those were for parts, for whole files and for the sampled LRU, and each had its own fields.
"""

import numpy as np

from operators.edges.cache_model.disk import IN_GRACE, NO_QUEUE, SPARE, Entry
from operators.edges.cache_model.sampled import SampledPart
from operators.edges.parts.tables import LINGERING, Part
from operators.model.arrays import Records
from operators.settings import SHORTEST_HOLD_SECONDS
from operators.stream.record import NONE
from operators.stream.snapshots import Snapshot

_LINGERING = 2  # a part's queue
_FILE_QUEUES = np.array([NO_QUEUE, NO_QUEUE, IN_GRACE, SPARE])  # by state; 0 was not on the disk


def is_old(state: Snapshot) -> bool:
    return "engine" not in state


def migrated(state: Snapshot, delay: float) -> Snapshot:
    storage, score = state["storage"], state["score"]
    engine = {
        "tables": _part_tables(state["parts"], storage["videos"]["records"], delay),
        "longest_gap": state["longest_gap"],
        "hit_counter": {"pending": score["pending"], "files": _files(score["disk"]["files"])},
    }
    edges = _renamed(storage["edges"], first_held="first_in_grace")
    edges["records"]["pinned_room"] = 0  # it is now summed by video, from the next tick on
    meter = {"meter": _meter(state["meter"])} if "meter" in state else {}
    return state | meter | {"engine": engine, "storage": storage | {"edges": edges}}


def _renamed(table: Snapshot, **names: str) -> Snapshot:
    old = table["records"]
    fields = [(names.get(name, name), old.dtype[name]) for name in old.dtype.names]
    return table | {"records": old.astype(fields)}  # which copies fields by position


def _part_tables(tables: Snapshot, videos: Records, delay: float) -> Snapshot:
    old = tables["parts"]["records"]
    parts = Part.converted(
        old,
        grace_until=old["spare_at"] + delay + SHORTEST_HOLD_SECONDS,
        queue=np.where(old["queue"] == _LINGERING, LINGERING, old["queue"]),
        wanted=videos["place"][old["video"]] != NONE,
    )
    placed = old["stretch"] != NONE
    parts["wanted"][placed] = tables["stretches"]["records"]["wanted"][old["stretch"][placed]]
    return tables | {"parts": {"records": parts, "links": tables["parts"]["links"][:, ::-1].copy()}}


def _files(table: Snapshot) -> Snapshot:
    old = table["records"]
    fields = {"on_disk": old["state"] != 0, "queue": _FILE_QUEUES[old["state"]]}
    return table | {"records": Entry.converted(old, grace_until=old["held_until"], **fields)}


def _meter(meter: Snapshot) -> Snapshot:
    old, edges = meter["parts"]["records"], meter["edges"]["records"]
    fields = {"size": old["weight"], "own_size": old["size"], "on_disk": old["weight"] > 0}
    older, newer, ends = old["older"].copy(), old["newer"].copy(), edges[edges["held"] > 0]
    older[ends["oldest"]], newer[ends["newest"]] = ends["newest"], ends["oldest"]  # now a circle
    links = np.stack([older, newer], axis=1)[:, None]
    return {
        "edges": _renamed(meter["edges"], used="stored", held="entries", oldest="least_recent"),
        "parts": {"records": SampledPart.converted(old, **fields), "links": links},
    }
