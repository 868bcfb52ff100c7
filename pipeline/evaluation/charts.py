"""A comparison's charts, as SVG. No name from the trace is drawn in them."""

import io
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.metrics import DAY
from pipeline.evaluation.registry import POLICIES
from pipeline.evaluation.summary import HIT_RATE, RUN_TIME, Metric, by_policy, label_of

HRS_COLOUR = "#c81e1e"
# None is red, which is kept for HRS. Markers tell apart the policies that share a colour.
COLOURS = ("#1f77b4", "#bcbd22", "#2ca02c", "#ff9f1c", "#9467bd", "#17becf", "#8c564b", "#e377c2")
MARKERS = "osv^DP<"


def style_of(policy: str) -> dict[str, Any]:
    """Give a policy the same look in every chart."""
    position = list(POLICIES).index(policy)
    style = {"label": label_of(policy), "marker": MARKERS[position % len(MARKERS)], "ms": 3.5}
    if policy == "hrs":
        return style | {"color": HRS_COLOUR, "lw": 2.5, "ms": 5, "zorder": 3}
    if POLICIES[policy].is_hrs:
        return style | {"color": HRS_COLOUR, "lw": 1.2, "ls": "--"}
    if POLICIES[policy].sees_future:
        return style | {"color": "#555555", "lw": 1.2, "ls": ":"}
    return style | {"color": COLOURS[(position - 2) % len(COLOURS)], "lw": 1.2}


def by_capacity(comparison: Comparison, metric: Metric) -> str:
    """Draw a line for each policy, or a bar if there is one capacity."""
    figure, axes = _canvas()
    values = {
        policy: np.array([row and metric.of(row) for row in rows], float)
        for policy, rows in by_policy(comparison).items()
    }
    if len(comparison.capacities) == 1:
        colours = [style_of(policy)["color"] for policy in values]
        axes.barh(list(map(label_of, values)), np.concatenate([*values.values()]), color=colours)
        axes.invert_yaxis()
        axes.set_xlabel(metric.title)
        return svg_of(figure)
    for policy, line in values.items():
        axes.plot(line, **style_of(policy))
    axes.set_xticks(range(len(comparison.capacities)), comparison.capacities)
    axes.set(xlabel="Capacity of each edge", ylabel=metric.title)
    if metric is RUN_TIME:
        axes.set_yscale("log")
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return svg_of(figure)


def over_time(comparison: Comparison, capacity: str) -> str:
    figure, axes = _canvas()
    periods = (np.array(comparison.periods) - comparison.scored_from) / comparison.period_seconds
    for row in comparison.rows:
        if row.capacity == capacity:
            rates, spacing = 100 * np.array(row.hit_rate_by_period), len(periods) // 40 + 1
            axes.plot(periods + 1, rates, markevery=spacing, **style_of(row.policy))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel=f"{period_name(comparison).title()} after the warm-up", ylabel=HIT_RATE.title)
    if axes.lines:
        figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return svg_of(figure)


def period_name(comparison: Comparison) -> str:
    return "day" if comparison.period_seconds == DAY else "hour"


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    axes.set_axisbelow(True)


def svg_of(figure: Figure) -> str:
    """Return the same text for the same figure, with words kept as words and no prologue."""
    text = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hrs"}):
        nothing = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        figure.savefig(text, format="svg", metadata=nothing)
    return text.getvalue()[text.getvalue().index("<svg") :]


def _canvas() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    tidy(axes)
    return figure, axes
