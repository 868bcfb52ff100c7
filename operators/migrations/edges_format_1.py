"""Opening a group's edges as format 1 stored them: a table per edge, and ids as strings."""

from typing import cast

import numpy as np

from operators.edges.group import EdgeGroup
from operators.edges.tables import Change
from operators.edges.whole.engine import WholeEngine
from operators.model.arrays import Ints
from operators.model.edge_fit import BLOCK, FitSample
from operators.model.intensity import mean_kernels
from operators.stream.names import Names
from operators.stream.snapshots import Snapshot
from operators.stream.table import joined, pair_keys
from operators.stream.updates import UNKNOWN_SPACING, Updates


def migrated(snapshot: Snapshot, caches: EdgeGroup) -> Snapshot:
    """Fill the new, empty `caches` from a snapshot, and return their own."""
    storage, olds = caches.storage, list(snapshot["state"].values())
    names = Names.of(snapshot["state"])
    storage.edges.add_named(names.keys(), names)
    edges = storage.edges.records
    edges["in_bytes"] = True  # so that the heaps get their room, whatever the capacity
    group = storage.open(np.array([old["held"]["size"][0] for old in olds], np.int64))
    blocks = [storage.window.sample(np.empty(0, np.int64))]
    for number, old in enumerate(olds):
        _fill_edge(edges[number], old)
        storage.edges.vectors("weights")[number] = old["edge"]["weights"]
        storage.edges.vectors("means")[number] = mean_kernels(group.model, old["horizon"])
        _fill_videos(caches, number, old)
        blocks.append(_fill_window(caches, number, old, sum(len(b.end) for b in blocks)))
        caches.ranked_by = list(old["ranked_by"][2:])
    state = caches.snapshot()
    state["storage"]["window"] = FitSample(
        *map(np.concatenate, zip(*blocks, strict=True))
    )._asdict()
    state["storage"]["changed"] = np.flatnonzero(storage.videos.records["changed"])
    waiting = {sender: _updates(rows) for sender, rows in snapshot["waiting"].items()}
    return snapshot | {"state": state, "waiting": {Updates.STORED_AS: waiting}}


def _fill_edge(edge: np.void, old: Snapshot) -> None:
    model, window = old["edge"], old["edge"]["window"]
    schedule = "next_tick", "next_refit", "last_tick", "tick_requests", "recent_requests"
    values = {
        **model["history"],
        **{name: model[name] for name in (*schedule, "recent_hours")},
        **{name: old["score"][name] for name in ("requests", "negatives", "hits", "writes")},
        **{name: old[name][0] for name in ("used", "review_credit", "reviewed_at")},
        **{name: old[name] for name in ("horizon", "seq", "contents_at")},
        **{name: window[name][0] for name in ("sampled", "unwatched")},
        **{f"prefetch_{name}": old["prefetcher"][name] for name in ("credit", "margin")},
        "prefetches": old["score"]["prefetches"],
        "viewings": old["score"]["requests"],
        "capacity": old["ranked_by"][0],
        "in_bytes": old["ranked_by"][1],
        "held": old["held"]["size"][0],
        "window_at": window["now"][0],
        "stride": window["stride"],
    }
    for name, value in values.items():
        edge[name] = value


def _fill_videos(caches: EdgeGroup, number: int, old: Snapshot) -> None:
    storage, known, score = caches.storage, old["edge"]["videos"], old["score"]
    edge, table, first = storage.edges.records[number], storage.videos, len(storage.videos)

    def keys(video_keys: Ints) -> Ints:
        return pair_keys(video_keys, np.full(len(video_keys), edge["key"]))

    table.add_named(keys(known["keys"]), Names.of(known["names"]))
    videos = table.records[first:]
    for name in ("at", "size", "place", "terms_at", "serving", "watched", "changed"):
        videos[name] = known[name]
    videos["edge"], videos["keeps_size"] = number, known["size"] > 0
    for name in ("state", "terms"):
        table.vectors(name)[first:] = known[name]

    heap = slice(edge["heap_start"], edge["heap_start"] + edge["held"])
    storage.heap_keys[heap] = old["held"]["keys"][: edge["held"]]
    storage.heap_rows[heap] = old["held"]["rows"][: edge["held"]] + first
    shortlist = old["prefetcher"]["shortlist"] + first
    caches.prefetcher.shortlist = np.append(caches.prefetcher.shortlist, shortlist)
    pending = Change.array(
        len(score["pending_row"]),
        second=score["pending_time"],
        row=score["pending_row"] + first,
        admitted=score["pending_admitted"],
    )
    counter = cast(WholeEngine, caches.engine).hit_counter  # format 1 had no parts
    counter.pending = joined(counter.pending, pending)
    negative = table.find(keys(Names.of(old["negative_videos"]).keys()))
    caches.negative_rows = np.append(caches.negative_rows, negative)
    caches.negative_times = np.append(caches.negative_times, old["negative_times"])


def _fill_window(caches: EdgeGroup, number: int, old: Snapshot, first_block: int) -> FitSample:
    """Return the edge's blocks, which are to be numbered from `first_block`."""
    edges, window = caches.storage.edges, old["edge"]["window"]
    edges.vectors("total")[number] = window["total"]
    edges.vectors("exposure")[number] = window["open_exposure"]
    used = min(-(-window["sampled"][0] // BLOCK), len(window["end"]))
    edges.vectors("ring")[number, :used] = first_block + np.arange(used)
    return FitSample(*(window[name][:used] for name in FitSample._fields))


def _updates(rows: Snapshot) -> Snapshot:
    names: Snapshot = {name: Names.of(rows[name]) for name in ("video", "edge")}
    count = np.ones(len(rows["due"]), np.int32)
    spacing = np.tile(UNKNOWN_SPACING, (len(count), 1))
    return Updates(**rows | names, count=count, spacing=spacing).snapshot()
