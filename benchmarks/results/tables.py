"""The tables of docs/results.md and the README, as Markdown."""

from collections.abc import Iterable

from benchmarks.results.runs import Results
from pipeline.evaluation.records import Comparison, PolicyRow
from pipeline.evaluation.registry import POLICIES

MODES = {"hrs-min-uses": "HRS `--min-uses`", "hrs": "HRS"}


def headline_table(traces: list[Results]) -> str:
    """Give the range over all sizes of HRS's origin bytes and writes against each nginx."""

    def cells(results: Results, against: str) -> list[str]:
        saved = [100 * share for share in results.origin_saved("hrs-min-uses", against)]
        pairs = zip(results.rows("hrs-min-uses"), results.rows(against), strict=True)
        writes = [100 * ours.written(True) / theirs.written(True) for ours, theirs in pairs]
        return [f"{_range(saved, 1)}%", f"{_range(writes, 1)}%"]

    header = ["Trace", "Origin bytes saved against tuned nginx", "Share of its disk writes"]
    header += ["Origin bytes saved against default nginx", "Share of its disk writes"]
    rows = ([t.plan.source, *cells(t, "nginx-tuned"), *cells(t, "nginx")] for t in traces)
    return _table(header, rows)


def comparison_table(results: Results) -> str:
    """Give each policy's origin traffic per 100 requested, and in bytes its writes too."""
    of_bytes = results.comparison.of_bytes
    mode = "hrs-min-uses" if of_bytes else "hrs"
    saved = results.origin_saved(mode, "nginx-tuned")

    def cell(row: PolicyRow) -> str:
        writes = f" ({100 * row.written(True):.1f})" if of_bytes else ""
        return f"{100 * row.origin(of_bytes):.2f}{writes}"

    policies = {"nginx": "Default nginx", "nginx-tuned": "Tuned nginx", mode: MODES[mode]}
    others = (
        {"HRS, storing every miss": results.rows("hrs")} if of_bytes else {}
    ) | results.variants
    rows = [
        ["Best `min_uses`", *(str(row.min_uses) for row in results.rows("nginx-tuned"))],
        *([name, *map(cell, results.rows(key))] for key, name in policies.items()),
        ["**Saved against tuned nginx**", *(f"**{share:.1%}**" for share in saved)],
        *([name, *map(cell, own)] for name, own in others.items()),
        ["Best other", *(f"{100 * n:.2f} {POLICIES[key].label}" for key, n in results.best_other)],
    ]
    return _table([results.plan.name, *results.plan.sizes], rows)


def samples_table(traces: list[Results]) -> str:
    """Set the range of figures over the samples beside those of the whole trace."""

    def figures(comparison: Comparison, size: str) -> list[float]:
        keys = ("hrs-min-uses", "nginx-tuned", "nginx")
        ours, *theirs = (row.origin(True) for row in comparison.rows_of(keys, size))
        return [100 * (1 - ours / origin) for origin in theirs] + [100 * ours]

    def row(results: Results) -> list[str]:
        size = results.plan.one_size
        sampled = zip(*(figures(sample, size) for sample in results.samples), strict=True)
        pairs = zip(figures(results.comparison, size), sampled, strict=True)
        cells = (f"{whole:.1f} ({_range(own, 1)})" for whole, own in pairs)
        return [f"{results.plan.name}, {size}", *cells]

    header = ["Trace", "Saved against tuned, %", "Against default, %", "Origin bytes per 100"]
    return _table(header, map(row, traces))


def settings_table(traces: list[Results]) -> str:
    """Show each setting's hit rate, with its admissions per request in brackets."""

    def cell(results: Results, name: str) -> str:
        row = results.settings[name]
        return f"{100 * row.rate(results.comparison.of_bytes):.2f} ({row.writes_per_request:.2f})"

    header = ["Setting", *(f"{t.plan.name}, {t.plan.one_size} videos" for t in traces)]
    return _table(header, ([name, *(cell(t, name) for t in traces)] for name in traces[0].settings))


def traces_table(traces: list[Results]) -> str:
    rows = ([t.plan.name, *(f"{count:,}" for count in t.counts)] for t in traces)
    return _table(["Trace", "Requests", "Videos", "Edges", "Days"], rows)


def _range(values: Iterable[float], decimals: int) -> str:
    ordered = sorted(values)
    return f"{ordered[0]:.{decimals}f} to {ordered[-1]:.{decimals}f}"


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    rule = ["---", *["--:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
