"""The figure of docs/results.md: origin bytes and writes, by disk size."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.results.runs import Results
from pipeline.evaluation.charts import COLOURS, svg_of, tidy

LABELS = {
    "nginx": "Default nginx",
    "nginx-tuned": "Tuned nginx",
    "hrs-min-uses": "HRS --min-uses",
    "hrs": "HRS, storing every miss",
}
BAR_WIDTH = 0.22


def figure_svg(traces: list[Results]) -> str:
    figure = Figure(figsize=(8.8, 5.6), layout="constrained")
    panels = figure.subplots(2, len(traces), sharey="row", squeeze=False)
    for (above, below), results in zip(panels.T, traces, strict=True):
        saved = {key: results.origin_saved(key, "nginx") for key in LABELS}
        written = {key: [row.written(True) for row in results.rows(key)] for key in LABELS}
        _draw(above, results.plan.sizes, saved)
        _draw(below, results.plan.sizes, written)
        above.set_title(f"{results.plan.name} (simulated)")
        below.set_xlabel("Disk per edge")
    panels[0, 0].set_ylabel("Origin bytes saved\nagainst default nginx, %")
    panels[1, 0].set_ylabel("Bytes written\nper 100 requested")
    legend = panels[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=len(LABELS), frameon=False)
    return svg_of(figure)


def _draw(axes: Axes, sizes: list[str], shares: dict[str, list[float]]) -> None:
    for n, (key, own) in enumerate(shares.items()):
        places = np.arange(len(sizes)) + (n - (len(shares) - 1) / 2) * BAR_WIDTH
        percents = 100 * np.array(own)
        bars = axes.bar(places, percents, BAR_WIDTH, color=COLOURS[key], label=LABELS[key])
        axes.bar_label(bars, [f"{p:.0f}" if p >= 10 else f"{p:.1f}" for p in percents], fontsize=7)
    axes.set_xticks(range(len(sizes)), sizes)
    tidy(axes)
    axes.grid(axis="x", visible=False)
