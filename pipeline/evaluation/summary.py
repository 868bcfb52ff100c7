"""A comparison as text and tables, for the terminal and the report."""

from collections.abc import Iterator
from dataclasses import dataclass

from pipeline.common.text import printable
from pipeline.common.units import counted, duration_text
from pipeline.evaluation.metrics import DAY
from pipeline.evaluation.records import Comparison, PolicyRow, Saving
from pipeline.evaluation.registry import POLICIES
from pipeline.evaluation.savings import MBIT, MODES, counts_admissions
from pipeline.evaluation.sentences import (
    DIRECTIVE,
    change_words,
    distinct_gains,
    money_text,
    name_of,
    unit_of,
)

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
DRIVE_WRITES = Metric("drive_writes_per_day", "Drive writes per day", decimals=3)
ORIGIN_P95 = Metric("origin_p95_bits_per_second", "Origin's 95th percentile, Mbit/s", 1 / MBIT)
RUN_TIME = Metric("seconds", "Run time, s")


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]


def metrics_of(comparison: Comparison) -> list[Metric]:
    """Return the metrics to show, the objective's hit rate first."""
    rates = [HIT_RATE, BYTE_HIT_RATE][: 1 + comparison.has_sizes]
    rates = rates[::-1] if comparison.of_bytes else rates
    by_bytes = comparison.parts and comparison.has_sizes
    costs = [BYTES_WRITTEN] if by_bytes else [ORIGIN_FETCHES, WRITES]
    costs += [m for m in (DRIVE_WRITES, ORIGIN_P95) if any(map(m.of, comparison.rows))]
    return [*rates, *costs, RUN_TIME]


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


def headline(comparison: Comparison) -> list[tuple[str, str]]:
    """Return the verdict's changes in percent, each with what it is a change of."""
    saving = comparison.verdict.saving
    if not saving:
        return []
    gains, sent = distinct_gains(saving, comparison), f"{unit_of(comparison)} from the origin"
    changes = [(gain.origin, sent, gain) for gain in gains]
    changes += [(gain.writes, "disk writes", gain) for gain in gains]
    figures = []
    for share, what, gain in changes:
        amount, word = change_words(share or 0)
        figures.append((amount, f"{what} {word} {name_of(gain.against, comparison)}"))
    return figures


def savings_table(comparison: Comparison) -> TextTable:
    """Tabulate the verdict's savings, if it has a result. A loss is negative."""

    def share(saved: float | None) -> str:
        return "-" if saved is None else f"{round(saved, 3) + 0:.1%}"

    def times(saved: float | None) -> str:
        return "-" if saved is None else f"{1 - saved:.2f}"

    def money(amount: float | None) -> str:
        return "-" if amount is None else money_text(amount)

    def cells(saving: Saving) -> Iterator[tuple[str, str]]:
        gains = {name_of(gain.against, comparison): gain for gain in saving.gains}
        sent = "bytes" if comparison.of_bytes else "fetches"
        yield from ((f"Origin {sent} saved vs {n}", share(g.origin)) for n, g in gains.items())
        yield from (
            (f"Disk writes, as a multiple of {n}'s", times(g.writes)) for n, g in gains.items()
        )
        yield from (
            (f"95th percentile saved vs {n}", share(g.origin_p95)) for n, g in gains.items()
        )
        name, own = list(gains.items())[-1]
        yield f"Disk with which {name} matches HRS", own.capacity or "none"
        per_month = f"vs {name}, {comparison.verdict.currency} per month"
        yield f"Origin traffic saved {per_month}", money(own.origin_money_per_month)
        yield f"95th percentile saved {per_month}", money(own.p95_money_per_month)
        yield f"Or disk saved {per_month}", money(own.disk_money_per_month)
        for tuned in comparison.rows_of(["nginx-tuned"], saving.capacity):
            [mode] = comparison.rows_of([saving.mode], saving.capacity)
            yield f"Tuned nginx's {DIRECTIVE}", str(tuned.min_uses)
            yield "HRS's --min-uses", str(mode.min_uses)
            yield "HRS's --write-budget", mode.write_budget or "-"

    savings = comparison.verdict.savings * comparison.verdict.is_decided
    columns = [dict(cells(saving)) for saving in savings]
    rows = [[name, *(column[name] for column in columns)] for name in next(iter(columns), {})]
    header = ["Capacity", *(s.capacity for s in savings)]
    title = "What HRS saves (simulated; a loss is negative)"
    return TextTable(title, header, [row for row in rows if set(row[1:]) != {"-"}])


def tier_tables(comparison: Comparison) -> list[TextTable]:
    """Show what each tier serves at the verdict's capacity, and other splits of the same disk."""
    verdict, of_bytes = comparison.verdict, comparison.of_bytes
    lines = []
    for row in comparison.rows:
        if row.tiers and row.capacity == verdict.capacity:
            edges = row.tiers["edges"].rate(of_bytes)
            shares = edges, row.rate(of_bytes) - edges, row.origin(of_bytes)
            lines.append([label_of(row.policy), *(f"{100 * share:.2f}" for share in shares)])
    title = f"Who sends the requested {unit_of(comparison)} with {verdict.capacity} per edge, %"
    tables = [TextTable(title, ["Policy", "Edges", "Shields", "Origin"], lines)]
    if verdict.splits:
        header = ["In shields", "Per edge", "Per shield"]
        header += [
            f"{who}: {label_of(p)}" for who in ("Origin", "Edges") for p in verdict.splits[0].origin
        ]
        lines = [
            [
                *(f"{split.shield_share:.0%}", split.capacity, split.shield_capacity),
                *(
                    f"{100 * s:.2f}"
                    for s in (*split.origin.values(), *split.edge_hit_rate.values())
                ),
            ]
            for split in verdict.splits
        ]
        tables += [TextTable("The same, with other splits of the total disk", header, lines)]
    return [table for table in tables if table.rows]


def lead_table(comparison: Comparison) -> TextTable:
    """Compare HRS's hit rate with that of the best other policy, at each capacity."""
    metric = metrics_of(comparison)[0]
    lines = []
    for capacity in comparison.capacities:
        rates = {r.policy: metric.of(r) or 0 for r in comparison.rows if r.capacity == capacity}
        best = max((k for k in rates if POLICIES[k].rival), key=rates.__getitem__, default=None)
        if best and comparison.verdict.is_decided:
            ours, theirs = max(rates[key] for key in MODES if key in rates), rates[best]
            gains = [f"{ours - theirs:+.2f}", f"{ours / theirs - 1:+.1%}" if theirs else "-"]
            lines.append([capacity, f"{ours:.2f}", label_of(best), f"{theirs:.2f}", *gains])
    header = ["Capacity", "HRS, %", "Best other", "Its rate, %", "Gain, points", "Relative"]
    title = f"HRS's best {'byte ' * comparison.of_bytes}hit rate against the best other policy's"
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
    for own in comparison.rows_of(["nginx"], comparison.capacities[0]):
        lines.append(
            f"The rows nginx and HRS have {DIRECTIVE} {own.min_uses}: give --min-uses if yours "
            "differs. Tuned nginx has the best value for each capacity."
        )
    if any(row.policy == "hrs-min-uses" for row in comparison.rows):
        lines.append("HRS min-uses runs on tuned nginx, and may write as much as that does.")
    if comparison.shields:
        lines.append("A shield gets its edges' misses, and is taken to log each viewer's address.")
    if comparison.verdict.result == "too short":
        lines.append("The rates below hold for this short trace only.")
    if sizes := [f"{printable(edge)}={size}" for edge, size in comparison.edge_capacity.items()]:
        lines.append(f"These caches keep their own capacity throughout: {_some(sizes)}.")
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
    if any(map(counts_admissions, comparison.rows)):
        lines.append("With a capacity in videos, writes are admissions. A store writes every miss.")
    sees_future = any(POLICIES[row.policy].sees_future for row in comparison.rows)
    return [
        "A policy marked * knows the future, so no real cache can follow it."
    ] * sees_future + lines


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
    yield "\n".join(comparison.verdict.facts)
    yield "\n".join(comparison.verdict.advice)
    if comparison.verdict.result == "cannot tell":
        return
    tables = savings_table(comparison), *tier_tables(comparison), lead_table(comparison)
    yield from (table_text(table) for table in tables if table.rows)
    yield "\n".join(method_of(comparison))
    for table in tables_of(comparison):
        yield "All edges: " * by_edge + table_text(table)
    for edge in [*comparison.edges, *comparison.shields] if by_edge else []:
        for table in tables_of(comparison, edge):
            yield f"Edge {printable(edge)}: {table_text(table)}"
    yield "\n".join(notes_of(comparison))
