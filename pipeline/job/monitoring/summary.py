"""The summary that the job prints at its end. The page and the metrics share its figures."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from operators.records import EdgeTotals, Measured
from pipeline.common.text import printable
from pipeline.common.units import size_text
from pipeline.job.config import RunConfig
from pipeline.job.monitoring.status import JobStatus
from pipeline.job.settings import JobSettings

OPTIONAL_COUNTS = {
    "failed_refits": "failed refits",
    "negatives": "negatives",
    "folded": "folded into viewings",
    "duplicates": "duplicates dropped",
    "skipped": "skipped",
    "expired": "expired",
    "waiting": "waiting",
}


def signed_size_text(size: float) -> str:
    return "-" * (size < 0) + size_text(abs(size))


COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "requests": ("requests", "{:,}".format),
    "saved_origin_bytes": ("saved", signed_size_text),
    "logged_byte_hit_rate": ("real", "{:.2%}".format),
    "byte_hit_rate": ("predicted*", "{:.2%}".format),
    "lru_byte_hit_rate": ("LRU*", "{:.2%}".format),
    "hit_rate": ("hit rate*", "{:.2%}".format),
    "writes": ("writes*", "{:,}".format),
    "origin_bytes": ("from origin*", size_text),
    "bytes_written": ("admitted*", size_text),
    "used_bytes": ("disk in use*", size_text),
    "late": ("late", "{:,}".format),
}


class Price(NamedTuple):
    per_gigabyte: float
    currency: str


def price_of(job: JobSettings) -> Price | None:
    return None if job.origin_price is None else Price(job.origin_price, job.currency)


def summarise(status: JobStatus, price: Price | None = None) -> dict[str, Any]:
    """Return the summary as `--json` prints it."""
    edges = [t for _, t in sorted(status.totals.items())]
    whole, negatives = figures(edges, price), sum(t.negatives for t in edges)
    accounted = {
        "requests": whole["requests"],
        "negatives": negatives,
        "folded": status.folded,
        "duplicates": sum(status.duplicates.values()),
        "skipped": sum(status.skipped.values()),
        "rejected": status.rejected,
    }
    return {
        "read": status.read,
        **accounted,
        "waiting": status.read - sum(accounted.values()),
        "skipped_by_reason": dict(status.skipped),
        "late": status.late,
        "expired": status.expired,
        "refits": status.refits,
        "failed_refits": status.failed_refits,
        **whole,
        "seconds": round(time.monotonic() - status.started, 3),
        "edges": {t.edge: edge_figures(status, t, price) for t in edges},
    }


def edge_figures(status: JobStatus, totals: EdgeTotals, price: Price | None) -> dict[str, Any]:
    return figures([totals], price) | {"late": status.input_of(totals.edge).late}


def figures(edges: Sequence[EdgeTotals], price: Price | None) -> dict[str, Any]:
    """Sum up edges. Bytes of traffic are known under --parts, and of disk if capacity is a size."""

    def total(name: str) -> int:
        return sum(int(getattr(t, name)) for t in edges)

    found = {
        "requests": total("requests"),
        "hit_rate": total("hits") / max(total("requests"), 1),
        "writes": total("writes"),
        "prefetches": total("prefetches"),
    }
    if requested := total("bytes_requested"):
        found |= {
            "viewings": total("viewings"),
            "bytes_requested": requested,
            "byte_hit_rate": total("bytes_hit") / requested,
            "origin_bytes": requested - total("bytes_hit"),
            "bytes_written": total("bytes_written"),
        }
        found |= _measured_figures(Measured.total([t.measured for t in edges]), price)
    if edges and all(t.in_bytes for t in edges):
        found |= {"used_bytes": total("used"), "capacity_bytes": total("capacity")}
    return found


def _measured_figures(measured: Measured, price: Price | None) -> dict[str, Any]:
    """Those that rest on the log's cache status are None without one."""
    saved = measured.saved if measured.logged else None
    found: dict[str, Any] = {
        "saved_origin_bytes": saved,
        "logged_byte_hit_rate": measured.logged_byte_hit_rate,
        "logged_bytes": measured.logged,
        "logged_origin_bytes": measured.logged_origin if measured.logged else None,
        "lru_byte_hit_rate": measured.lru_byte_hit_rate,
        "lru_origin_bytes": measured.lru_origin,
    }
    if price:
        money = None if saved is None else saved / 1e9 * price.per_gigabyte
        found |= {"saved_money": money, "currency": price.currency}
    return found


def print_summary(config: RunConfig, status: JobStatus) -> None:
    if config.job.process_id == 0:
        summary = summarise(status, price_of(config.job))
        text = json.dumps(summary) if config.job.json else as_text(summary)
        print(text, file=sys.stderr if config.decisions_on_stdout else sys.stdout, flush=True)


def as_text(summary: dict[str, Any]) -> str:
    counts = [f"{summary[name]:,} {name}" for name in ("requests", "rejected", "late", "refits")]
    counts += [
        f"{summary[name]:,} {words}" for name, words in OPTIONAL_COUNTS.items() if summary[name]
    ]
    lines = [f"{', '.join(counts)}; hit rate {summary['hit_rate']:.2%} (modelled)"]
    lines += [f"skipped {n:,}: {printable(why)}" for why, n in summary["skipped_by_reason"].items()]
    if "byte_hit_rate" in summary:
        lines += _byte_lines(summary)
    if summary["edges"]:
        legend = "; real, predicted and LRU are byte hit rates" * ("byte_hit_rate" in summary)
        lines += [*_table(summary["edges"]), f"* modelled{legend}"]
    return "\n".join(lines)


def _byte_lines(summary: dict[str, Any]) -> Iterator[str]:
    def size(name: str) -> str:
        return signed_size_text(summary[name])

    if summary["logged_bytes"]:
        money = summary.get("saved_money")
        worth = "" if money is None else f", or {money:,.2f} {printable(summary['currency'])}"
        yield f"saved against LRU: {size('saved_origin_bytes')} from the origin{worth}"
        yield (
            f"real byte hit rate {summary['logged_byte_hit_rate']:.2%}: the origin sent "
            f"{size('logged_origin_bytes')} of {size('logged_bytes')}"
        )
    else:
        yield "no saving is measured, as the input has no cache status"
    yield (
        f"predicted byte hit rate {summary['byte_hit_rate']:.2%} (modelled): "
        f"{size('origin_bytes')} of {size('bytes_requested')} from the origin, "
        f"and {size('bytes_written')} admitted"
    )
    if summary["lru_byte_hit_rate"] is not None:
        yield (
            f"LRU's byte hit rate {summary['lru_byte_hit_rate']:.2%} (modelled): "
            f"{size('lru_origin_bytes')} from the origin"
        )


def _table(edges: dict[str, dict[str, Any]]) -> list[str]:
    columns = [[*map(printable, ["edge", *edges])]]
    for name, (heading, text) in COLUMNS.items():
        values = [row.get(name) for row in edges.values()]
        if any(value is not None for value in values):
            columns.append([heading, *("" if value is None else text(value) for value in values)])
    first, *others = (max(map(len, column)) for column in columns)
    return [
        "  ".join([edge.ljust(first), *map(str.rjust, cells, others)])
        for edge, *cells in zip(*columns, strict=True)
    ]
