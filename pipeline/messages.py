"""Decisions and intensities as JSON. docs/messages.md is the contract."""

from dataclasses import dataclass
from functools import singledispatch
from itertools import count, repeat
from typing import Any

import msgspec
import numpy as np
import orjson

from operators.edges.decisions import Changes, Contents, Intensities, NegativeEvents, pieces
from operators.model import kernels
from operators.model.intensity import Model, intensities
from operators.stream.schedule import HOUR

VERSION = 1
PHI_UNITS = 10_000  # to a request

# Columns of a state that are sent only if they differ from the value that `pooled` keeps.
_PARAMETER_FIELDS = {
    "corrected": (kernels.CORRECTED, 0),
    "beta": (kernels.BETA, 1),
    "omega": (kernels.OMEGA, 1),
    "alpha": (kernels.ALPHA, 0),
    "gamma": (kernels.GAMMA, 0),
}


@dataclass(frozen=True)
class Messages:
    """JSON messages in order, all with one Kafka key."""

    edge: str
    values: list[bytes]


class _Change(msgspec.Struct, gc=False):
    v: int
    type: str
    edge: str
    seq: int
    time: int
    admit: list[str]
    evict: list[str]


_encode_change = msgspec.json.Encoder().encode


@singledispatch
def encode(record: object) -> Messages:
    raise TypeError(f"no message is made of a {type(record).__name__}")


@encode.register
def _changes(changes: Changes) -> Messages:
    # There can be a change for every other request, so no Python code runs for each one.
    cut, bounds = changes.videos.tolist().__getitem__, changes.bounds.tolist()
    messages = map(
        _Change,
        repeat(VERSION),
        repeat("change"),
        repeat(changes.edge),
        count(changes.first_seq),
        changes.time.astype(np.int64).tolist(),
        map(cut, map(slice, bounds[1::2], bounds[2::2])),
        map(cut, map(slice, bounds[::2], bounds[1::2])),
    )
    return Messages(changes.edge, list(map(_encode_change, messages)))


@encode.register
def _contents(contents: Contents) -> Messages:
    parts = [{"videos": contents.videos[rows].tolist()} for rows in pieces(contents.videos)]
    return _in_parts("contents", contents.edge, {"seq": contents.seq}, contents.time, parts)


@encode.register
def _negative_events(events: NegativeEvents) -> Messages:
    parts = [
        {"videos": events.videos[rows].tolist(), "at": events.at[rows]}
        for rows in pieces(events.videos, 25)
    ]
    return _in_parts("negative", events.edge, {}, events.time, parts)


@encode.register
def _intensities(tick: Intensities) -> Messages:
    states, scales = tick.states, len(tick.model.rates) - 2
    rates = intensities(tick.model, states, (tick.time - tick.at) / HOUR)
    # This is the job's largest output, and whole numbers take a fifth of the time to write.
    phi = (states[:, kernels.PHI :] * PHI_UNITS + 0.5).astype(np.int64)
    columns = {
        "cached": tick.cached,
        "lambda": rates.astype(np.float32),
        "age": (tick.time - tick.at).astype(np.int64),
        "phi": phi[:, :scales],
        "others": phi[:, scales:],
        "psi": states[:, kernels.PSI],
        "gamma_sum": states[:, kernels.GAMMA_SUM],
        "n": states[:, kernels.COUNT].astype(np.int64),
    }
    for name, (column, usual) in _PARAMETER_FIELDS.items():
        if (states[:, column] != usual).any():
            columns[name] = states[:, column]
    if tick.size_power:
        columns["size"] = tick.size
    header = {"model": tick.model._asdict(), "horizon": tick.horizon, "size_power": tick.size_power}
    parts = [
        {"videos": tick.videos[rows].tolist()}
        | {name: np.ascontiguousarray(column[rows].T) for name, column in columns.items()}
        for rows in pieces(tick.videos, 21 * states.shape[1])
    ]
    return _in_parts("intensities", tick.edge, header, tick.time, parts)


def decode_intensities(message: dict[str, Any]) -> Intensities:
    """Read back one `intensities` message."""
    model = Model(*(message["model"][name] for name in Model._fields))
    model = model._replace(rates=np.array(model.rates), weights=np.array(model.weights))
    length = len(message["videos"])
    states = np.empty((length, kernels.PHI + 2 * (len(model.rates) - 2)), np.float32)
    states[:, kernels.PHI :] = np.vstack([message["phi"], message["others"]]).T / PHI_UNITS
    states[:, kernels.PSI], states[:, kernels.COUNT] = message["psi"], message["n"]
    states[:, kernels.GAMMA_SUM] = message["gamma_sum"]
    for name, (column, usual) in _PARAMETER_FIELDS.items():
        states[:, column] = message.get(name, usual)
    return Intensities(
        edge=message["edge"],
        time=message["time"],
        model=model,
        horizon=message["horizon"],
        size_power=message["size_power"],
        videos=np.array(message["videos"], object),
        at=message["time"] - np.array(message["age"], float),
        states=states,
        size=np.array(message.get("size", np.zeros(length)), np.int64),
        cached=np.array(message["cached"], np.bool_),
    )


def _in_parts(
    kind: str, edge: str, header: dict[str, Any], time: float, parts: list[dict[str, Any]]
) -> Messages:
    shared = {"v": VERSION, "type": kind, "edge": edge, **header, "time": int(time)}
    messages = ({**shared, "part": n, "parts": len(parts), **p} for n, p in enumerate(parts, 1))
    return Messages(edge, [orjson.dumps(m, option=orjson.OPT_SERIALIZE_NUMPY) for m in messages])
