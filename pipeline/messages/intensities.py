"""The messages of PREFIX.intensities."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
import orjson

from operators.edges.output.decisions import REACH_PERCENTS, EdgeIntensities, NegativeEvents, Tick
from operators.model import kernels
from operators.model.arrays import Bytes, Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.model.intensity import Model
from operators.model.timing import NO_RHYTHM, STEPS, AgeModel
from pipeline.messages.json_numbers import spell_flags, spell_reals, spell_wholes
from pipeline.messages.json_text import (
    COMMA,
    NUMBER_BYTES,
    MessageParts,
    QuotedNames,
    opening,
    put_comma,
    put_text,
    put_whole,
    put_word,
    text,
)

PHI_UNITS = 10_000  # to a request. Whole numbers are quicker to write, and shorter.
ROWS_AT_ONCE = 1024

# Columns of a state that are sent only if they differ from the value that `pooled` keeps.
_PARAMETER_FIELDS = {
    "corrected": (kernels.CORRECTED, 0),
    "beta": (kernels.BETA, 1),
    "omega": (kernels.OMEGA, 1),
    "alpha": (kernels.ALPHA, 0),
    "gamma": (kernels.GAMMA, 0),
}
_OPTIONAL_FIELDS: dict[str, Any] = {
    "held_bytes": np.int64,
    "held_parts": np.int64,
    "worth": np.float64,
    "pinned_until": np.int64,
}

# How a list's numbers are written.
_FLAG, _WHOLE, _REAL, _PHI = range(4)
_END = text(b"]}")
_REACH_FIELDS = [f"reach_{percent}" for percent in REACH_PERCENTS]


class _List(NamedTuple):
    before: bytes  # all that stands between the list before and this one's first number
    style: int
    column: int  # of the states; or, counting back from -1, of the other numbers


def encode_tick(tick: Tick) -> Iterator[tuple[str, Sequence[bytes]]]:
    if not tick.edges:
        return iter(())
    lists, others = _lists(tick)
    parts = QuotedNames(tick.videos).in_parts(tick.starts, NUMBER_BYTES * len(lists))
    numbers = _numbers(parts.cuts, lists, tick.states, others)
    return _messages(tick.edges, _heads(tick), parts, numbers)


def encode_negative_events(events: NegativeEvents) -> Iterator[tuple[str, Sequence[bytes]]]:
    parts = QuotedNames(events.videos).in_parts(events.starts, 25)
    time = b'"time":%d,' % events.time
    heads = [[*map(opening, repeat("negative"), events.edges)], [time] * len(events.edges)]
    times = _json(events.at)
    commas = np.flatnonzero(np.frombuffer(times, np.uint8) == COMMA)
    ends = np.concatenate([[0], commas, [len(times) - 1]])[parts.cuts].tolist()
    rests = [b',"at":[%b]}' % times[first + 1 : end] for first, end in pairwise(ends)]
    return _messages(events.edges, heads, parts, rests)


def decode_intensities(message: dict[str, Any]) -> EdgeIntensities:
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
    idle = np.array(message.get("idle", np.full(length, -1)), float)
    return EdgeIntensities(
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
        **{n: np.array(message[n], kind) for n, kind in _OPTIONAL_FIELDS.items() if n in message},
        reach=np.array([message[n] for n in _REACH_FIELDS]).T if "reach_0" in message else None,
        timing=_read_timing(message),
        idle=np.where(idle < 0, np.inf, idle),
        timing_class=np.array(message.get("class", np.zeros(length)), np.int64),
        scheduled=np.array(message.get("scheduled", np.zeros(length)), float),
    )


def _messages(
    edges: list[str], heads: list[list[bytes]], parts: MessageParts, rests: Iterable[Any]
) -> Iterator[tuple[str, Sequence[bytes]]]:
    """Join each part's pieces. `heads` are columns of them, with a row per edge."""
    pieces = (map(column.__getitem__, parts.lists) for column in heads)
    values = map(b"".join, zip(*pieces, parts.fields, rests, strict=True))
    return zip(map(edges.__getitem__, parts.lists), zip(values), strict=True)


def _heads(tick: Tick) -> list[list[bytes]]:
    """Return each edge's fields before `part`. Most of them last for many ticks."""
    constants = tuple(tick.model.rates.tolist()), *tick.model[2:]
    openings = [*map(opening, repeat("intensities"), tick.edges)]
    models, timings = [*map(_model_writer(constants), _rows(tick.weights))], [b""] * len(openings)
    calibrations = _json(tick.calibrations[tick.timed_edges])[2:-2].split(b"],[")
    for e, factors in zip(tick.timed_edges, calibrations, strict=False):
        timings[e] = b'"calibration":[%b],' % factors
    for e, rhythm in zip(tick.rhythms, _rhythms([*tick.rhythms.values()]), strict=True):
        timings[e] += rhythm
    ending = b'"horizon":%%b,"size_power":%%d,"time":%d,' % tick.time
    horizons = _json(tick.horizons)[1:-1].split(b",")
    endings = [ending % own for own in zip(horizons, tick.size_powers.tolist(), strict=True)]
    return [openings, models, timings, endings]


def _numbers(cuts: Ints, lists: tuple[_List, ...], states: Floats, others: Floats) -> Iterator[Any]:
    """Yield each part's lists of numbers, written a few at a time so that the buffer is small."""
    (labels, layout), first = _layout(lists), 0
    while first < len(cuts) - 1:
        beyond = min(int(np.searchsorted(cuts, cuts[first] + ROWS_AT_ONCE)), len(cuts) - 1)
        bounds = cuts[first : beyond + 1] - cuts[first]
        shape, ends = (2 * len(lists), bounds[-1]), np.zeros(len(bounds), np.int64)
        words, lengths = np.empty(shape, np.int64), np.empty(shape, np.uint8)
        _spell(layout, states, others, cuts[first], words, lengths)
        room = bounds[-1] * NUMBER_BYTES * len(lists) + len(ends) * (len(labels) + 2)
        out = np.empty(room, np.uint8)
        _write(out, ends, bounds, labels, layout, words, lengths)
        yield from map(out.data.__getitem__, map(slice, ends.tolist(), ends[1:].tolist()))
        first = beyond


def _rows(table: Floats) -> list[bytes]:
    """Return each row's bytes, by which its text is cached."""
    return table.reshape(-1).view(f"V{table[0].nbytes}").tolist()


def _json(value: Any) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)


def _rhythms(tables: list[Floats]) -> Iterator[bytes]:
    if not tables:
        return
    rates = np.concatenate(tables).ravel()
    cells = (rates > 0).nonzero()[0]
    bounds = cells.searchsorted(np.arange(len(tables) + 1) * NO_RHYTHM.size).tolist()
    classes, steps = (column.tolist() for column in divmod(cells % NO_RHYTHM.size, STEPS))
    for own in map(slice, bounds, bounds[1:]):
        rhythm = {"class": classes[own], "step": steps[own], "rate": rates[cells[own]]}
        yield b'"rhythm":%b,' % _json(rhythm)


def _read_timing(message: dict[str, Any]) -> AgeModel | None:
    if "calibration" not in message:
        return None
    rhythm = NO_RHYTHM.copy()
    if cells := message.get("rhythm"):
        rhythm[cells["class"], cells["step"]] = cells["rate"]
    return AgeModel(rhythm, np.array(message["calibration"], np.float32))


def _lists(tick: Tick) -> tuple[tuple[_List, ...], Floats]:
    """Return the lists that follow the ids, and the numbers of those that are not in the states."""
    lists: list[_List] = []
    scales, others = len(tick.model.rates) - 2, []

    def add(name: str, style: int, *columns: Any) -> None:
        """Add a list, or under `_PHI` a list of lists."""
        closing = b"]" * (bool(lists) + (bool(lists) and lists[-1].style == _PHI))
        before = b'%b,"%b":%b' % (closing, name.encode(), b"[[" if style == _PHI else b"[")
        for column in columns:
            if isinstance(column, np.ndarray):
                others.append(column)
            lists.append(_List(before, style, column if isinstance(column, int) else -len(others)))
            before = b"],["

    add("cached", _FLAG, tick.cached)
    add("lambda", _REAL, tick.intensity)
    add("age", _WHOLE, tick.time - tick.at)
    add("phi", _PHI, *range(kernels.PHI, kernels.PHI + scales))
    add("others", _PHI, *range(kernels.PHI + scales, kernels.PHI + 2 * scales))
    add("psi", _REAL, kernels.PSI)
    add("gamma_sum", _REAL, kernels.GAMMA_SUM)
    add("n", _WHOLE, kernels.COUNT)
    if not tick.model.softplus_scale:
        add("idle", _WHOLE, np.where(tick.idle < np.inf, tick.idle, -1))
        add("class", _WHOLE, tick.timing_class)
        if tick.scheduled.any():
            add("scheduled", _REAL, tick.scheduled)
    for name, (column, usual) in _PARAMETER_FIELDS.items() if tick.model.softplus_scale else ():
        if (tick.states[:, column] != usual).any():
            add(name, _REAL, column)
    if tick.size_powers.any():
        add("size", _WHOLE, tick.size)
    for name, kind in _OPTIONAL_FIELDS.items():
        if (column := getattr(tick, name)) is not None:
            add(name, _WHOLE if kind is np.int64 else _REAL, column)
    if tick.reach is not None:
        for name, column in zip(_REACH_FIELDS, tick.reach.T, strict=True):
            add(name, _WHOLE, column)
    return tuple(lists), np.array(others, float)


@lru_cache
def _layout(lists: tuple[_List, ...]) -> tuple[Bytes, Ints]:
    """Return the labels end to end, and for each list its label's length, style and column."""
    layout = [(len(before), style, column) for before, style, column in lists]
    return text(b"".join(before for before, *_ in lists)), np.array(layout)


@lru_cache(maxsize=4)
def _model_writer(constants: tuple[Any, ...]) -> Callable[[bytes], bytes]:
    rates, *rest = constants

    @lru_cache(maxsize=8192)
    def field(weights: bytes) -> bytes:
        table = np.frombuffer(weights).reshape(-1, 2 * len(rates) - 3)
        return b'"model":%b,' % _json(Model(rates, table, *rest)._asdict())

    return field


@compiled
def _spell(
    layout: Ints, states: Floats, others: Floats, first: int, words: Ints, lengths: Bytes
) -> None:
    """Spell the rows from `first` on. List n gets row 2n of the words, and a real the next too."""
    rows = slice(first, first + words.shape[1])
    for n in range(len(layout)):
        style, column = layout[n, 1], layout[n, 2]
        if column >= 0:
            _spell_list(states[rows, column], style, words[2 * n :], lengths[2 * n :])
        else:
            _spell_list(others[-1 - column, rows], style, words[2 * n :], lengths[2 * n :])


@inlined
def _spell_list(values: Floats, style: int, words: Ints, lengths: Bytes) -> None:
    if style == _REAL:
        spell_reals(values, words, lengths)
    elif style == _FLAG:
        spell_flags(values, words[0], lengths[0])
    else:
        units, half = (PHI_UNITS, 0.5) if style == _PHI else (1, 0.0)
        spell_wholes(values, units, half, words[0], lengths[0])


@compiled
def _write(
    out: Bytes, ends: Ints, bounds: Ints, labels: Bytes, layout: Ints, words: Ints, lengths: Bytes
) -> None:
    at = 0
    for part in range(len(bounds) - 1):
        label, first, end = 0, np.uint64(bounds[part]), np.uint64(bounds[part + 1])
        for n in range(len(layout)):
            at = put_text(out, at, labels[label : label + layout[n, 0]])
            label += layout[n, 0]
            heads, tails = words[2 * n], words[2 * n + 1]
            head_lengths, tail_lengths = lengths[2 * n], lengths[2 * n + 1]
            if layout[n, 1] == _REAL:
                for i in range(first, end):
                    at = put_word(out, at, heads[i], head_lengths[i])
                    at = put_comma(out, put_word(out, at, tails[i], tail_lengths[i]))
            else:
                for i in range(first, end):
                    if head_lengths[i]:
                        at = put_comma(out, put_word(out, at, heads[i], head_lengths[i]))
                    else:
                        at = put_comma(out, put_whole(out, at, heads[i]))
            at -= 1  # the last comma
        ends[part + 1] = at = put_text(out, at, _END)
