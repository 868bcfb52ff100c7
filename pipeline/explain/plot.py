"""Plots of one video: its intensity and priority over time, and its stretches against its reach."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pipeline.common.text import printable
from pipeline.errors import HrsError
from pipeline.explain.ranking import Explanation, spans_of
from pipeline.explain.text import demand, priority_unit

COLOURS = ("#999999", "#0072b2", "#56b4e9", "#e69f00", "#d55e00", "#cc79a7", "#f0e442")
KEPT, DROPPED = "#009e73", "#dddddd"
MAX_RENDITIONS, MAX_LABEL = 12, 30


def write_plot(path: Path, history: list[Explanation], now: Explanation) -> None:
    try:
        draw(history, now).savefig(path)
    except (OSError, ValueError) as error:
        raise HrsError(f"cannot write the plot {path}: {error}") from None


def draw(history: list[Explanation], now: Explanation) -> Figure:
    if now.reach is None:
        figure = Figure(figsize=(10, 6.5), layout="constrained")
        _draw_history(figure, history)
    else:
        heights = 6.5, 2.5 + 0.25 * len(_renditions(now))
        figure = Figure(figsize=(10, sum(heights)), layout="constrained")
        grid = figure.add_gridspec(2, height_ratios=heights)
        _draw_history(figure.add_subfigure(grid[0]), history)
        _draw_stretches(figure.add_subfigure(grid[1]), now, now.reach)
    return figure


def _draw_history(figure: Figure | SubFigure, history: list[Explanation]) -> None:
    last = history[-1]
    times = np.array([moment.time for moment in history], np.int64).astype("datetime64[s]")
    parts = np.array([[moment.parts[name] for moment in history] for name in last.parts])
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    title = f"{last.video!r} at edge {last.edge!r}"
    figure.suptitle(title if len(title) < 100 else title[:99] + "…", parse_math=False)
    end = {"marker": "o", "markersize": 4, "markevery": [-1]}  # the values that the text gives

    top.stackplot(times, parts.clip(min=0), labels=list(last.parts), colors=COLOURS)
    top.stackplot(times, parts.clip(max=0), colors=COLOURS)
    top.plot(times, parts.sum(axis=0), color="black", linewidth=1, label="intensity", **end)
    top.set_ylabel(f"{demand(last)}s per hour")

    cached = [moment.cached for moment in history]
    shade = {"transform": bottom.get_xaxis_transform(), "color": KEPT, "alpha": 0.2}
    bottom.fill_between(times, 0, 1, where=cached, step="mid", linewidth=0, label="cached", **shade)
    priority, cutoff = np.array([(moment.priority, moment.cutoff) for moment in history], float).T
    bottom.plot(times, priority, color="black", label="priority", **end)
    bottom.plot(times, cutoff, color="#d55e00", label="cut-off", **end)
    bottom.set(yscale="log", ylabel=priority_unit(last), xlabel="UTC, at each tick")
    bottom.xaxis.set_major_formatter(ConciseDateFormatter(bottom.xaxis.get_major_locator()))
    _add_legends(top, bottom)


def _draw_stretches(figure: SubFigure, now: Explanation, reach: dict[int, int]) -> None:
    """Draw how far viewings get, above a bar for each rendition that shows what is kept."""
    kept = _renditions(now)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(7, len(kept)))
    figure.suptitle("What is kept now, and how far viewers get")
    known = [*reach.values(), *(bound for bounds in kept.values() for bound in bounds if bound)]
    end = max(known) + 1
    start = min(known) if min(known) > 0.9 * end else 0  # a live stream's positions are all large

    percents = [percent for percent in reach if percent]
    edges = np.array([start - 1, *(reach[percent] for percent in percents)]) + 0.5
    top.stairs(percents, edges, fill=True, color=COLOURS[2], label="at least this\nshare gets here")
    top.axvline(max(reach.values()), color="black", label="furthest viewer")
    top.set(ylim=(0, 100), ylabel="viewings")
    top.yaxis.set_major_formatter(PercentFormatter())

    for row, bounds in enumerate(kept.values()):
        bars = [(a - 0.5, (end if b is None else b + 1) - a) for a, b in spans_of(bounds)]
        for spans, colour, label in ([(-0.5, end)], DROPPED, "not kept"), (bars, KEPT, "kept"):
            # Matplotlib leaves a label that starts with an underscore out of the legend.
            bottom.broken_barh(spans, (row - 0.4, 0.8), color=colour, label="_" * row + label)
    bottom.set_yticks(range(len(kept)), list(kept), parse_math=False)
    bottom.set(xlim=(start - 0.5, end - 0.5), ylim=(len(kept) - 0.5, -0.5), xlabel="position")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    _add_legends(top, bottom)


def _renditions(now: Explanation) -> dict[str, list[int]]:
    """Return the label and the bounds of each bar."""
    if now.stretches is None:
        return {"not known" if now.cached else "all renditions": []}
    named = sorted(now.stretches.items())
    bars = {_shortened(printable(name)): bounds for name, bounds in named[:MAX_RENDITIONS]}
    if len(named) > MAX_RENDITIONS:
        return bars
    return bars | {"any other" if named else "all renditions": [0]}


def _shortened(name: str) -> str:
    half = MAX_LABEL // 2
    return name if len(name) <= MAX_LABEL else f"{name[:half]}…{name[-half:]}"


def _add_legends(*all_axes: Axes) -> None:
    for axes in all_axes:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
