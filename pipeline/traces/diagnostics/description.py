"""A trace's summary and report, for people and for programs."""

import shlex
from collections import defaultdict
from datetime import UTC, datetime
from typing import Any

from pipeline.common.text import printable
from pipeline.common.units import size_text
from pipeline.traces.diagnostics.report import FileReport, SplitUrl, TraceReport, quoted
from pipeline.traces.diagnostics.summary import PartSizes, TraceSummary
from pipeline.traces.reader import LoggedHits

EDGES_SHOWN = 10
BEFORE_ANY_LOG = 1e8  # 1973
DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}

Row = tuple[str, list[str]]


def as_data(summary: TraceSummary, report: TraceReport) -> dict[str, Any]:
    facts = ("name", "format", "compression", "encoding", "delimiter", "columns", "unused")
    return {
        "files": [
            {fact: getattr(file, fact) for fact in facts}
            | {"preset": file.preset.name, "wrappers": file.wrappers}
            for file in report.files
        ],
        "first": summary.first,
        "last": summary.last,
        "requests": summary.requests,
        "negatives": summary.negatives,
        "with_size": summary.sized,
        "videos": len(summary.videos),
        "edges": dict(summary.edges.most_common()),
        "gaps": [{"start": start, "seconds": length} for start, length in summary.gaps],
        "folded": report.folded,
        "skipped": report.skipped,
        "doubted": report.doubted,
        "places": report.examples,
        "parts": summary.parts
        and {
            "bytes": summary.bytes,
            "distinct": len(summary.parts),
            "distinct_bytes": summary.parts.bytes,
        },
        "logged_cache": summary.served and summary.served._asdict(),
        "suggested_pattern": summary.pattern,
        "inferred": report.inferred,
        "urls": [url._asdict() for url in report.split_urls],
        "findings": [finding._asdict() for finding in report.findings.values()],
        "notes": list(report.notes.values()),
    }


def as_text(summary: TraceSummary, report: TraceReport) -> str:
    relative = summary.first < BEFORE_ANY_LOG

    def when(time: float) -> str:
        if relative:
            return f"second {time:,.3f}".removesuffix(".000")
        return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S} UTC"

    length = _duration(summary.last - summary.first)
    first_rows = [
        f"{when(time)}, video {quoted(video)}, edge {quoted(edge)}"
        + f", {size:,} bytes" * (size > 0)
        for time, video, edge, size in summary.first_rows
    ]
    edges = [f"{quoted(edge)}: {n:,}" for edge, n in summary.edges.most_common(EDGES_SHOWN)]
    more_edges = ["..."] * (len(summary.edges) > EDGES_SHOWN)
    rows = [
        *_files(report),
        ("first rows", first_rows),
        ("URLs", [line for url in report.split_urls for line in _split_url(url)]),
        ("span", [f"{length}, from {when(summary.first)} to {when(summary.last)}"]),
        ("requests", [f"{summary.requests:,}"]),
        ("negatives", [f"{summary.negatives:,}"] * (summary.negatives > 0)),
        ("folded", [f"{report.folded:,}, into earlier requests"] * (report.folded > 0)),
        ("with a size", [f"{summary.sized:,}"]),
        ("videos", [f"{len(summary.videos):,}"]),
        ("parts", [_parts(summary.parts, summary.bytes)] if summary.parts else []),
        ("logged hits", [_served(summary.served)] if summary.served else []),
        ("edges", [f"{len(summary.edges):,}", *edges, *more_edges]),
        ("gaps", [f"{_duration(n)} after {when(start)}" for start, n in summary.gaps] or ["none"]),
        ("skipped", [f"{report.skipped.total():,}"]),
    ]
    lines = [
        f"{'' if at else label:13}{printable(value)}"
        for label, values in rows
        for at, value in enumerate(values)
    ]
    warnings = report.warnings()
    if summary.pattern and "video_pattern" not in report.inferred:
        warnings.append(f"These paths suggest --video-pattern {shlex.quote(summary.pattern)}")
    return "\n".join(lines + [""] * bool(warnings) + warnings)


def _files(report: TraceReport) -> list[Row]:
    """Describe each layout once, however many files share it."""
    alike = defaultdict(list)
    for file in report.files:
        alike[_format(file), tuple(file.columns.items())].append(file)
    rows: list[Row] = []
    for (format, columns), (file, *others) in alike.items():
        rows += [
            ("file", [file.name + f" and {len(others):,} more" * bool(others)]),
            ("format", [format]),
            ("columns", [", ".join(f"{role}={name}" for role, name in columns)] * bool(columns)),
            ("unused", [", ".join(file.unused)] * bool(file.unused)),
        ]
    return rows


def _format(file: FileReport) -> str:
    header = f"header on line {file.header_line}" if file.header_line else ""
    wrappers = [f"in {name}" for name in reversed(file.wrappers)]
    separator = DELIMITERS.get(file.delimiter, file.delimiter)
    facts = (file.preset.name, *wrappers, separator, header, file.encoding, file.compression)
    return ", ".join(filter(None, (file.format or "empty", *facts)))


def _split_url(url: SplitUrl) -> list[str]:
    facts = [f"video {quoted(url.video)}"]
    if url.position is not None:
        facts += [f"rendition {quoted(url.rendition)}", f"position {url.position}"]
    return [url.path, "  " + ", ".join(facts + [f"token {quoted(url.token)}"] * bool(url.token))]


def _parts(parts: PartSizes, requested: int) -> str:
    return f"{len(parts):,}, which hold {size_text(parts.bytes)}; {size_text(requested)} requested"


def _served(served: LoggedHits) -> str:
    of_bytes = f", {served.hit_bytes / served.bytes:.1%} of their bytes" if served.bytes else ""
    return f"{served.hits / served.requests:.1%} of {served.requests:,} lines{of_bytes}"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.1f} seconds"
