"""Opening a key group's videos as format 1 stored them: a column per field, and ids as strings."""

import numpy as np

from operators.presets import stored_columns
from operators.records import Requests
from operators.settings import ModelSettings
from operators.stream.names import Names
from operators.stream.record import Named
from operators.stream.requests import KeyedRequests
from operators.stream.schedule import History
from operators.stream.snapshots import Snapshot
from operators.stream.table import NamedTable
from operators.videos.tables import Pair, Video


def migrated(snapshot: Snapshot, fresh: Snapshot, model: ModelSettings) -> Snapshot:
    """`fresh` is a new group's state, which supplies what format 1 did not have."""
    old = snapshot["state"]
    videos, pairs, offered = old["videos"], old["pairs"], old["introducer"]["edges"]
    edges = NamedTable(Named)
    edges.add_named(offered["keys"], Names.of(offered["names"]))  # videos count offers by place
    edge_rows, _ = edges.add_named(pairs["edge_key"], Names.of(pairs["names"]))
    names = Names.of(videos["names"])
    state = fresh | {name: old[name] for name in ("silences", "window", "typical", "next_refit")}
    state["silences"]["rows"] = state["silences"]["rows"].astype(np.int32)
    state |= {
        "history": History.array(1, **old["history"]),
        "edges": edges.snapshot(),
        "videos": {
            "records": Video.array(
                len(names),
                key=videos["keys"],
                name=names.spans,
                **{n: videos[n] for n in ("at", "told", "owed", "edges", "turn", "introduced")},
            ),
            "phi": videos["phi"],
            "text": names.buffers[0],
        },
        "pairs": {
            "records": Pair.array(
                len(edge_rows),
                key=pairs["keys"],
                edge=edge_rows,
                **{
                    n: pairs[n]
                    for n in ("at", "last_request", "video", "sibling", "place", "fitted")
                },
            ),
            "state": pairs["state"].take(stored_columns(model), axis=1),
        },
    }
    waiting = {sender: _requests(rows) for sender, rows in snapshot["waiting"].items()}
    return snapshot | {"state": state, "waiting": {KeyedRequests.STORED_AS: waiting}}


def _requests(rows: Snapshot) -> Snapshot:
    requests = Requests.of(*(rows[n] for n in ("time", "video", "edge", "size", "negative")))
    return KeyedRequests.of(requests, rows["due"]).snapshot()
