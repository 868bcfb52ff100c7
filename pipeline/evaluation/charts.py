"""A comparison's charts, as SVG. They contain no text from the trace, so need no escaping."""

import io
import math
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pipeline.evaluation.metrics import BILLING_SECONDS, DAY
from pipeline.evaluation.records import Comparison, PolicyRow, Saving
from pipeline.evaluation.registry import POLICIES
from pipeline.evaluation.savings import MBIT, saved, writes_of
from pipeline.evaluation.sentences import name_of, number_text, unit_of
from pipeline.evaluation.summary import (
    DRIVE_WRITES,
    RUN_TIME,
    Metric,
    by_policy,
    label_of,
    metrics_of,
)

# Strong blue is kept for HRS. The quick policies, which are seen together most, differ the most.
COLOURS = {
    "hrs": "#0b57d0", "hrs-paper": "#9ec9f5", "lru": "#c81e1e", "lfu": "#f78c8c",
    "arc": "#2ca02c", "s3-fifo": "#ff9500", "sieve": "#8a3ffc", "w-tinylfu": "#12b8cf",
    "gdsf": "#8c564b", "lirs": "#b5b800", "lecar": "#0b1f66", "cacheus": "#8fe08a",
    "lhd": "#ee5fc4", "lrb": "#00695c", "3l-cache": "#7a0a5c", "oplfu": "#f2d024",
    "popcaching": "#c3a8f0", "deepcache": "#5c6b00", "optimal": "#a0a0a0", "belady": "#333333",
    "hrs-min-uses": "#4d96ff", "nginx": "#6e6e6e", "nginx-tuned": "#d95f02",
}  # fmt: skip
MARKERS = "osv^DP<"
INCHES = (5.0, 3.3)  # narrow, so that the words can still be read on a phone
LEGEND_COLUMNS, LEGEND_ROW_INCHES = 4, 0.2
CHOICES = ("nginx", "nginx-tuned", "hrs-min-uses", "hrs")  # what an operator of nginx can run


def style_of(policy: str) -> dict[str, Any]:
    """Give a policy the same look in every chart."""
    marker = MARKERS[list(POLICIES).index(policy) % len(MARKERS)]
    style = {"label": label_of(policy), "color": COLOURS[policy], "marker": marker}
    if policy in ("hrs", "hrs-min-uses"):
        return style | {"lw": 2.5, "ms": 5, "zorder": 3}
    dashes = "--" if POLICIES[policy].is_hrs else ":" if POLICIES[policy].sees_future else "-"
    return style | {"lw": 1.2, "ms": 3.5, "ls": dashes}


def origin_saved(comparison: Comparison) -> str:
    """Draw what each choice saves against the operator's own cache."""
    own, *others = _choices(comparison)
    of_bytes = comparison.of_bytes

    def percent(row: PolicyRow) -> float:
        [base] = comparison.rows_of([own], row.capacity)
        return 100 * (saved(row.origin(of_bytes), base.origin(of_bytes)) or 0)

    label = f"Origin {unit_of(comparison)} saved\nagainst {name_of(own, comparison)}, %"
    return _bars(comparison, others, percent, label)


def writes(comparison: Comparison) -> str:
    choices = _choices(comparison)
    if all(row.drive_writes_per_day is not None for row in comparison.rows):
        return _bars(comparison, choices, lambda r: r.drive_writes_per_day or 0, DRIVE_WRITES.title)
    return _bars(comparison, choices, lambda row: 100 * writes_of(row), "Written, % of requested")


def bandwidth(comparison: Comparison, saving: Saving) -> str:
    """Draw the origin's five-minute averages on the busiest day, and the billed percentile."""
    figure, axes = _canvas()
    policies = [*(gain.against for gain in reversed(saving.gains)), saving.mode]
    for row in comparison.rows_of(policies, saving.capacity):
        rates = np.array(row.origin_bits_per_second_on_busiest_day) / MBIT
        times = comparison.busiest_day + BILLING_SECONDS * np.arange(len(rates))
        colour = COLOURS[row.policy]
        axes.plot(
            times.astype("datetime64[s]"), rates, color=colour, lw=0.8, label=label_of(row.policy)
        )
        axes.axhline((row.origin_p95_bits_per_second or 0) / MBIT, color=colour, lw=1, ls="--")
    _time_axis(axes)
    axes.set(ylabel="From the origin, Mbit/s", ylim=(0, None))
    return _with_legend(figure, axes)


def has_choices(comparison: Comparison) -> bool:
    """True if there is an HRS to draw, and an nginx to draw it against."""
    choices = _choices(comparison)
    return comparison.verdict.is_decided and choices[0] in ("nginx", "lru")


def _choices(comparison: Comparison) -> list[str]:
    ran = {row.policy for row in comparison.rows}
    return [key for key in (CHOICES if "nginx" in ran else ("lru", "hrs")) if key in ran]


def _bars(
    comparison: Comparison, policies: list[str], value: Callable[[PolicyRow], float], label: str
) -> str:
    figure, axes = _canvas()
    rows, width = by_policy(comparison), 0.85 / len(policies)
    for n, policy in enumerate(policies):
        values = [value(row) if row else math.nan for row in rows[policy]]
        places = np.arange(len(values)) + (n - (len(policies) - 1) / 2) * width
        bars = axes.bar(places, values, width, color=COLOURS[policy], label=label_of(policy))
        labels = [number_text(round(float(f"{height:.2g}"), 2)) for height in values]
        axes.bar_label(bars, labels, fontsize=7.5)
    axes.set_xticks(range(len(comparison.capacities)), comparison.capacities)
    axes.set(xlabel="Capacity per edge", ylabel=label)
    axes.margins(y=0.08)
    axes.grid(axis="x", visible=False)
    return _with_legend(figure, axes)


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
    axes.set(xlabel="Capacity per edge", ylabel=metric.title)
    if metric is RUN_TIME:
        axes.set_yscale("log")
    return _with_legend(figure, axes)


def over_time(comparison: Comparison, capacity: str) -> str:
    """Draw each period's rate at the time when it starts."""
    figure, axes = _canvas()
    starts = np.array(comparison.periods).astype("datetime64[s]")
    for row in comparison.rows:
        if row.capacity == capacity:
            rates = row.byte_hit_rate_by_period if comparison.of_bytes else row.hit_rate_by_period
            spacing = len(starts) // 40 + 1
            axes.plot(starts, 100 * np.array(rates), markevery=spacing, **style_of(row.policy))
    margin = np.timedelta64(comparison.period_seconds // 2, "s")
    _time_axis(axes)
    axes.set_xlim(starts[0] - margin, starts[-1] + margin)
    axes.set_ylabel(metrics_of(comparison)[0].title)
    return _with_legend(figure, axes)


def period_name(comparison: Comparison) -> str:
    return "day" if comparison.period_seconds == DAY else "hour"


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    axes.set_axisbelow(True)


def svg_of(figure: Figure) -> str:
    """Return the same text for the same figure, with selectable text and no XML prologue."""
    text = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hrs"}):
        nothing = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        figure.savefig(text, format="svg", metadata=nothing)
    return text.getvalue()[text.getvalue().index("<svg") :]


def _time_axis(axes: Axes) -> None:
    ticks = AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks))
    axes.set_xlabel("Time, UTC")


def _with_legend(figure: Figure, axes: Axes) -> str:
    if labels := axes.get_legend_handles_labels()[1]:
        rows = math.ceil(len(labels) / LEGEND_COLUMNS)
        figure.set_figheight(INCHES[1] + rows * LEGEND_ROW_INCHES)
        tight = {"columnspacing": 0.8, "handlelength": 1.3, "handletextpad": 0.4, "fontsize": 9}
        figure.legend(loc="outside lower center", ncols=LEGEND_COLUMNS, frameon=False, **tight)
    return svg_of(figure)


def _canvas() -> tuple[Figure, Axes]:
    figure = Figure(figsize=INCHES, layout="constrained")
    axes = figure.subplots()
    tidy(axes)
    return figure, axes
