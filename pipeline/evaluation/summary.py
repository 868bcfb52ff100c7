"""A comparison as text and tables, for the terminal and the report."""

from collections.abc import Iterator
from dataclasses import dataclass

from pipeline.common.text import printable
from pipeline.common.units import counted, duration_text
from pipeline.evaluation.metrics import DAY
from pipeline.evaluation.records import Comparison, PolicyRow
from pipeline.evaluation.registry import POLICIES
from pipeline.evaluation.verdict import money_text

NAMES_SHOWN = 8


@dataclass(frozen=True)
class Metric:
    field: str  # of `Rates`
    title: str
    scale: float = 1
    decimals: int = 2

    def of(self, row: PolicyRow, edge: str | None = None) -> float | None:
        value = getattr(row if edge is None else row.edges[edge], self.field)
        return None if value is None else value * self.scale

    def text(self, row: PolicyRow | None, edge: str | None = None) -> str:
        value = None if row is None else self.of(row, edge)
        return "-" if value is None else f"{value:.{self.decimals}f}"


HIT_RATE = Metric("hit_rate", "Hit rate, %", 100)
BYTE_HIT_RATE = Metric("byte_hit_rate", "Byte hit rate, %", 100)
ORIGIN_FETCHES = Metric("origin_fetches_per_request", "Origin fetches per request", decimals=3)
WRITES = Metric("writes_per_request", "Cache writes per request", decimals=3)
BYTES_WRITTEN = Metric("bytes_written_per_byte", "Bytes written per byte requested", decimals=3)
RUN_TIME = Metric("seconds", "Run time, s")


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]

    def transposed(self) -> "TextTable":
        header, *rows = map(list, zip(self.header, *self.rows, strict=True))
        return TextTable(self.title, header, rows)


def metrics_of(comparison: Comparison) -> list[Metric]:
    """Return the metrics to show, the objective's hit rate first."""
    rates = [HIT_RATE, BYTE_HIT_RATE][: 1 + comparison.has_sizes]
    rates = rates[::-1] if comparison.of_bytes else rates
    if comparison.parts and comparison.has_sizes:
        return [*rates, BYTES_WRITTEN, RUN_TIME]
    return [*rates, ORIGIN_FETCHES, WRITES, RUN_TIME]


def label_of(policy: str) -> str:
    return POLICIES[policy].label + "*" * POLICIES[policy].sees_future


def by_policy(comparison: Comparison) -> dict[str, list[PolicyRow | None]]:
    """Return each policy's row at each capacity, or None where it could not run."""
    rows = {(row.policy, row.capacity): row for row in comparison.rows}
    return {key: [rows.get((key, size)) for size in comparison.capacities] for key, _ in rows}


def table_of(comparison: Comparison, metric: Metric, edge: str | None = None) -> TextTable:
    rows = [
        [label_of(policy), *(metric.text(row, edge) for row in at_each_capacity)]
        for policy, at_each_capacity in by_policy(comparison).items()
    ]
    return TextTable(metric.title, ["Capacity", *comparison.capacities], rows)


def tables_of(comparison: Comparison, edge: str | None = None) -> list[TextTable]:
    """Return a table for each metric, or a single one if there is one capacity."""
    metrics = metrics_of(comparison)
    if len(comparison.capacities) > 1:
        return [table_of(comparison, metric, edge) for metric in metrics]
    rows = [[label_of(r.policy), *(m.text(r, edge) for m in metrics)] for r in comparison.rows]
    header = ["Policy", *(metric.title for metric in metrics)]
    return [TextTable(f"Capacity {comparison.capacities[0]}", header, rows)]


def savings_table(comparison: Comparison) -> TextTable:
    """Tabulate the verdict's savings, if it has a result. A loss is negative."""

    def share(saved: float | None) -> str:
        return "-" if saved is None else f"{round(saved, 3) + 0:.1%}"

    def money(amount: float | None) -> str:
        return "-" if amount is None else money_text(amount)

    verdict = comparison.verdict
    savings, per_month = verdict.savings * verdict.is_decided, f"{verdict.currency} per month"
    sent = "bytes" if comparison.of_bytes else "fetches"
    lines = {
        f"Origin {sent} saved vs LRU": [share(s.origin_saved_vs_lru) for s in savings],
        f"Origin {sent} saved vs best other": [share(s.origin_saved_vs_best) for s in savings],
        "Disk writes saved vs LRU": [share(s.writes_saved_vs_lru) for s in savings],
        "LRU matches HRS with": [s.lru_capacity or "never" for s in savings],
        f"Saved on origin, {per_month}": [money(s.origin_money_per_month) for s in savings],
        f"Or on disk, {per_month}": [money(s.disk_money_per_month) for s in savings],
    }
    rows = [[name, *cells] for name, cells in lines.items() if set(cells) - {"-"}]
    header = ["Capacity", *(s.capacity for s in savings)]
    return TextTable("What HRS saves (simulated; a loss is negative)", header, rows)


def lead_table(comparison: Comparison) -> TextTable:
    """Compare HRS's hit rate with that of the best other policy, at each capacity."""
    metric = metrics_of(comparison)[0]
    lines = []
    for capacity in comparison.capacities:
        rates = {r.policy: metric.of(r) or 0 for r in comparison.rows if r.capacity == capacity}
        best = max((k for k in rates if POLICIES[k].rival), key=rates.__getitem__, default=None)
        if best and comparison.verdict.is_decided:
            ours, theirs = rates["hrs"], rates[best]
            gains = [f"{ours - theirs:+.2f}", f"{ours / theirs - 1:+.1%}" if theirs else "-"]
            lines.append([capacity, f"{ours:.2f}", label_of(best), f"{theirs:.2f}", *gains])
    header = ["Capacity", "HRS, %", "Best other", "Its rate, %", "Gain, points", "Relative"]
    title = f"HRS's {'byte ' * comparison.of_bytes}hit rate against the best other policy"
    return TextTable(title, header, lines)


def method_of(comparison: Comparison) -> list[str]:
    """Describe what was scored, and how."""
    warmup, edges = duration_text(comparison.warmup_days * DAY), len(comparison.edges)
    lines = [
        f"Simulated {comparison.requests:,} requests at {counted(edges, 'edge')}, and scored the "
        f"{comparison.scored_requests:,} that follow a warm-up of {warmup}.",
        f"HRS uses the {comparison.model} model, and its decisions act after "
        f"{comparison.delay:g} s. The other policies act at once.",
    ]
    if comparison.parts:
        unit = "stretches of videos" if comparison.partial else "whole videos (try --partial)"
        lines.append(f"HRS decides on {unit}. The other policies cache single segments.")
    if comparison.verdict.result == "too short":
        lines.append("The rates below hold for this short trace only.")
    if own := [f"{printable(edge)}={size}" for edge, size in comparison.edge_capacity.items()]:
        lines.append(f"These edges keep their own capacity throughout: {_some(own)}.")
    return lines


def notes_of(comparison: Comparison) -> list[str]:
    """Return the footnotes. Policies with the same note share a line."""
    policies: dict[str, list[str]] = {}
    for note in comparison.notes:
        places = [f"capacity {_some(note.capacities)}"] * bool(note.capacities)
        places += [f"edge {_some([printable(e) for e in note.edges])}"] * bool(note.edges)
        text = note.text + (f" (at {'; '.join(places)})" if places else "")
        policies.setdefault(text, []).append(POLICIES[note.policy].label)
    lines = [f"{', '.join(labels)}: {text}." for text, labels in policies.items()]
    if _counts_admissions(comparison):
        lines.append("With a capacity in videos, writes are admissions. A store writes every miss.")
    sees_future = any(POLICIES[row.policy].sees_future for row in comparison.rows)
    return [
        "A policy marked * knows the future, so no real cache can follow it."
    ] * sees_future + lines


def _counts_admissions(comparison: Comparison) -> bool:
    return any(row.policy == "hrs" and row.disk_in_use is None for row in comparison.rows)


def _some(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(names[:NAMES_SHOWN]) + more


def comparison_text(comparison: Comparison, by_edge: bool) -> str:
    """Format a comparison for the terminal. No cell is cut short, however narrow that is."""
    return "\n\n".join(filter(None, _paragraphs(comparison, by_edge)))


def table_text(table: TextTable) -> str:
    first, *others = [max(map(len, cells)) for cells in zip(table.header, *table.rows, strict=True)]
    lines = [
        "  ".join([label.ljust(first), *map(str.rjust, cells, others)])
        for label, *cells in (table.header, *table.rows)
    ]
    return "\n".join([table.title, lines[0], "-" * len(lines[0]), *lines[1:]])


def _paragraphs(comparison: Comparison, by_edge: bool) -> Iterator[str]:
    yield "\n".join(comparison.verdict.text)
    if comparison.verdict.result == "cannot tell":
        return
    yield from (
        table_text(g) for g in (savings_table(comparison), lead_table(comparison)) if g.rows
    )
    yield "\n".join(method_of(comparison))
    for table in tables_of(comparison):
        yield "All edges: " * by_edge + table_text(table)
    for edge in comparison.edges if by_edge else []:
        for table in tables_of(comparison, edge):
            yield f"Edge {printable(edge)}: {table_text(table)}"
    yield "\n".join(notes_of(comparison))
