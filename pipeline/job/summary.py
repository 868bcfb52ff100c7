"""What the job shows of itself: progress while it runs, and a summary when it ends."""

import contextlib
import itertools
import json
import math
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from pipeline.job.plan import Plan
from pipeline.job.status import Status
from pipeline.progress import in_background
from pipeline.traces.report import printable

if TYPE_CHECKING:
    from rich.progress import Progress

REFRESH_SECONDS = 0.25


def summarise(status: Status) -> dict[str, Any]:
    tallies = [tally for _, tally in sorted(status.tallies.items())]
    requests, hits = sum(t.requests for t in tallies), sum(t.hits for t in tallies)
    negatives = sum(tally.negatives for tally in tallies)
    return {
        "read": status.read,
        "requests": requests,
        "negatives": negatives,
        "rejected": status.rejected,
        "waiting": status.read - status.rejected - requests - negatives,
        "late": status.late,
        "expired": status.expired,
        "refits": status.refits,
        "failed_refits": status.failed_refits,
        "hit_rate": hits / max(requests, 1),
        "seconds": round(time.monotonic() - status.started, 3),
        "edges": {
            tally.edge: {
                "requests": tally.requests,
                "hit_rate": tally.hits / max(tally.requests, 1),
                "writes": tally.writes,
                "prefetches": tally.prefetches,
            }
            for tally in tallies
        },
    }


def print_summary(plan: Plan, status: Status) -> None:
    if plan.job.process_id == 0:
        summary = summarise(status)
        text = json.dumps(summary) if plan.job.json else as_text(summary)
        print(text, file=sys.stderr if plan.decisions_on_stdout else sys.stdout, flush=True)


def as_text(summary: dict[str, Any]) -> str:
    counts = [f"{summary[name]:,} {name}" for name in ("requests", "rejected", "late", "refits")]
    counts += [
        f"{summary[name]:,} {name.replace('_', ' ')}"
        for name in ("failed_refits", "negatives", "expired", "waiting")
        if summary[name]
    ]
    rows = [("edge", "requests", "hit rate", "writes")] + [
        (printable(edge), f"{row['requests']:,}", f"{row['hit_rate']:.2%}", f"{row['writes']:,}")
        for edge, row in summary["edges"].items()
    ]
    width = max(len(row[0]) for row in rows)
    table = [row[0].ljust(width) + "".join(cell.rjust(13) for cell in row[1:]) for row in rows]
    headline = f"{', '.join(counts)}; hit rate {summary['hit_rate']:.2%}"
    return "\n".join([headline, *table] if summary["edges"] else [headline])


@contextlib.contextmanager
def show_progress(status: Status, shown: AbstractContextManager["Progress"]) -> Iterator[None]:
    """Keep a `progress_bar` current."""
    with shown as bar:
        task = bar.add_task("Starting", total=None)

        def update() -> None:
            text = _position(status) if status.polled else "Starting"
            total = None if status.progress is None else 1
            bar.update(task, description=text, total=total, completed=status.progress)

        with in_background(update, itertools.repeat(REFRESH_SECONDS)):
            yield


def _position(status: Status) -> str:
    text = f"{status.read:,} read"
    text += f", {status.lag:,} behind" if status.lag else ""
    if math.isfinite(status.watermark):
        text += f", at {datetime.fromtimestamp(status.watermark, UTC):%Y-%m-%d %H:%M:%S}"
    return text
