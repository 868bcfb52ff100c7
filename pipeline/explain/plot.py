"""A video's intensity over time, in its parts, and its priority against the cut-off."""

from pathlib import Path

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from pipeline.errors import HrsError
from pipeline.explain.ranking import Explanation
from pipeline.explain.text import demand, priority_unit

COLOURS = ("#999999", "#0072b2", "#56b4e9", "#e69f00", "#d55e00", "#cc79a7", "#f0e442")


def write_plot(path: Path, history: list[Explanation]) -> None:
    try:
        draw(history).savefig(path)
    except (OSError, ValueError) as error:
        raise HrsError(f"cannot write the plot {path}: {error}") from None


def draw(history: list[Explanation]) -> Figure:
    last = history[-1]
    times = np.array([moment.time for moment in history], np.int64).astype("datetime64[s]")
    parts = np.array([[moment.parts[name] for moment in history] for name in last.parts])
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    title = f"{last.video!r} at edge {last.edge!r}"
    figure.suptitle(title if len(title) < 100 else title[:99] + "…", parse_math=False)
    end = {"marker": "o", "markersize": 4, "markevery": [-1]}  # the values that the text gives

    top.stackplot(times, parts.clip(min=0), labels=list(last.parts), colors=COLOURS)
    top.stackplot(times, parts.clip(max=0), colors=COLOURS)
    top.plot(times, parts.sum(axis=0), color="black", linewidth=1, label="intensity", **end)
    top.set_ylabel(f"{demand(last)}s per hour")

    cached = [moment.cached for moment in history]
    shade = {"transform": bottom.get_xaxis_transform(), "color": "#009e73", "alpha": 0.2}
    bottom.fill_between(times, 0, 1, where=cached, step="mid", linewidth=0, label="cached", **shade)
    priority, cutoff = np.array([(moment.priority, moment.cutoff) for moment in history], float).T
    bottom.plot(times, priority, color="black", label="priority", **end)
    bottom.plot(times, cutoff, color="#d55e00", label="cut-off", **end)
    bottom.set(yscale="log", ylabel=priority_unit(last), xlabel="UTC, at each tick")
    bottom.xaxis.set_major_formatter(ConciseDateFormatter(bottom.xaxis.get_major_locator()))
    for axes in (top, bottom):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
