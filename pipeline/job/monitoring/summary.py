"""The summary that the job prints at its end."""

import json
import logging
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from pipeline.common.text import printable
from pipeline.common.units import size_text
from pipeline.job.config import RunConfig
from pipeline.job.monitoring.fleet import Figures, Fleet, Price
from pipeline.job.monitoring.status import JobStatus
from pipeline.job.settings import JobSettings

log = logging.getLogger(__name__)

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


def saving_text(share: float) -> str:
    return f"{abs(share):.1%} {'more' if share < 0 else 'fewer'} origin bytes"


def rate_text(bits_per_second: float) -> str:
    return f"{size_text(bits_per_second)[:-1]}bit/s"


COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "requests": ("requests", "{:,}".format),
    "saved_origin_bytes": ("saved", signed_size_text),
    "logged_byte_hit_rate": ("real", "{:.2%}".format),
    "byte_hit_rate": ("predicted*", "{:.2%}".format),
    "lru_byte_hit_rate": ("nginx*", "{:.2%}".format),
    "hit_rate": ("hit rate*", "{:.2%}".format),
    "writes": ("writes*", "{:,}".format),
    "origin_bytes": ("fetched*", size_text),
    "bytes_written": ("admitted*", size_text),
    "used_bytes": ("disk in use*", size_text),
    "late": ("late", "{:,}".format),
    "role": ("role", str),
}


def price_of(job: JobSettings) -> Price | None:
    return None if job.origin_price is None else Price(job.origin_price, job.currency)


def summarise(status: JobStatus, price: Price | None = None) -> dict[str, Any]:
    """Return the summary as `--json` prints it."""
    fleet = Fleet(status, price)
    whole, negatives = fleet.whole(), sum(t.negatives for t in fleet.caches.values())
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
        "warnings": [
            text if edge is None else f"Edge {edge!r} {text}" for edge, text in fleet.notices(whole)
        ],
        "edges": {name: fleet.of(totals) for name, totals in fleet.caches.items()},
    }


def role_text(edge: Figures) -> str:
    roles = {
        "shield": edge["is_shield"],
        f"via {printable(edge['shield'] or '')}": edge["shield"] is not None,
        "control": edge.get("is_control"),
    }
    return ", ".join(role for role, has_it in roles.items() if has_it)


def print_summary(config: RunConfig, status: JobStatus) -> None:
    if config.job.process_id == 0:
        summary = summarise(status, price_of(config.job))
        text = json.dumps(summary) if config.job.json else as_text(summary)
        print(text, file=sys.stderr if config.decisions_on_stdout else sys.stdout, flush=True)
        cache = config.cache
        behind = (edge for edges in cache.shields.values() for edge in edges)
        for flag, names in (("--control-edges", cache.control_edges), ("--shield", behind)):
            for name in sorted({*names} - status.totals.keys()):
                log.warning("%s names the edge %r, which has sent no request", flag, name)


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
        legend = "; real, predicted and nginx are byte hit rates" * ("byte_hit_rate" in summary)
        rows = [(name, e | {"role": role_text(e) or None}) for name, e in summary["edges"].items()]
        rows += [(f"all {name}", tier) for name, tier in summary.get("tiers", {}).items()]
        lines += [*_table(rows), f"* modelled{legend}"]
    lines += [f"{printable(warning)}." for warning in summary["warnings"]]
    return "\n".join(lines)


def _byte_lines(summary: dict[str, Any]) -> Iterator[str]:
    def size(name: str) -> str:
        return signed_size_text(summary[name])

    baseline = summary["baseline"]
    if summary["saved_share"] is not None:
        driven = ", without the control edges" * ("control_error_share" in summary)
        money = summary.get("saved_money")
        worth = "" if money is None else f", or {money:,.2f} {printable(summary['currency'])}"
        yield (
            f"{saving_text(summary['saved_share'])} than {baseline}{driven}: "
            f"{size('saved_origin_bytes')} of {size('compared_origin_bytes')} saved{worth}"
        )
    else:
        yield f"no saving is claimed, as {summary['why_no_saving']}"
    if "control_error_share" in summary:
        yield f"on the control edges the baseline is off by {summary['control_error_share']:+.1%}"
    if summary["late_bytes"]:
        yield f"no saving or loss is claimed from {size('late_bytes')} of late requests"
    if summary["logged_bytes"]:
        yield (
            f"real byte hit rate {summary['logged_byte_hit_rate']:.2%}: the origin sent "
            f"{size('logged_origin_bytes')} of {size('logged_bytes')}"
        )
    if (real := summary["logged_origin_p95_bits_per_second"]) is not None:
        lru = summary["lru_origin_p95_bits_per_second"]
        modelled = "" if lru is None else f", and {rate_text(lru)} under plain nginx (modelled)"
        yield f"the origin's 95th percentile is {rate_text(real)}{modelled}"
    yield (
        f"predicted byte hit rate {summary['byte_hit_rate']:.2%} (modelled): "
        f"{size('origin_bytes')} of {size('bytes_requested')} from the origin, "
        f"and {size('bytes_written')} admitted"
    )
    if summary["lru_byte_hit_rate"] is not None:
        yield (
            f"byte hit rate of {baseline} {summary['lru_byte_hit_rate']:.2%} (modelled): "
            f"{size('lru_origin_bytes')} from the origin"
        )


def _table(rows: list[tuple[str, Figures]]) -> list[str]:
    columns = [["edge", *(printable(name) for name, _ in rows)]]
    for name, (heading, text) in COLUMNS.items():
        values = [row.get(name) for _, row in rows]
        if any(value is not None for value in values):
            columns.append([heading, *("" if value is None else text(value) for value in values)])
    first, *others = (max(map(len, column)) for column in columns)
    return [
        "  ".join([edge.ljust(first), *map(str.rjust, cells, others)]).rstrip()
        for edge, *cells in zip(*columns, strict=True)
    ]
