"""What a user should hear about a trace: what was assumed, and which flags did nothing."""

from operators.settings import CacheSettings, parse_capacity
from pipeline.traces.cells import Cells
from pipeline.traces.columns import plain
from pipeline.traces.report import Report, quoted
from pipeline.traces.settings import TraceSettings

VIEWERS_PLACES = ("city", "region")
PART_FLAGS = {"slice_size": "--slice-size", "part_query": "--part-query"}


def note_guesses(cells: Cells, settings: TraceSettings) -> None:
    """Note what the columns of these rows leave to be assumed."""
    file, notes = cells.file, cells.file.report.notes
    if file.format == "tencent" and "tencent" not in notes:
        notes["tencent"] = _tencent_note(cells)
    edge = file.columns.get("edge", "")
    is_log = cells.has("url") or cells.has("status")
    if is_log and plain(edge) in VIEWERS_PLACES and not _chose("edge", settings):
        notes["city"] = (
            f"The column {quoted(edge)} is taken for the edge, but may be the viewer's place. "
            "Name the edge's column with --columns edge=NAME, or none with --columns edge=-."
        )
    if cells.has("sender") and not (edge or settings.edge or settings.edge_from):
        file.senders.update(cells.take(cells.lines.argsort()[:100]).text("sender").to_pylist())
        if len(senders := sorted(file.senders - {""})) > 1:
            file.senders = set(senders[:2])
            notes.setdefault(
                "senders",
                f"The lines come from several hosts, such as {quoted(senders[0])} and "
                f"{quoted(senders[1])}, and count as one edge. "
                "If each has its own cache, give --edge-from host.",
            )
    if settings.edge_from and not cells.has("sender" if settings.edge_from == "host" else "key"):
        notes.setdefault(
            "edge from",
            f"--edge-from {settings.edge_from} has no effect: {file.name} has no such thing. "
            "Name a field with --columns edge=NAME.",
        )
    if settings.video_pattern and not cells.has("url"):
        notes.setdefault(
            "no urls",
            f"{file.name} has no URLs for --video-pattern; name them with --columns url=NAME.",
        )
    if settings.parts:
        _note_parts(cells)
    elif cells.has("part"):
        notes["segments"] = (
            "The trace names parts. Without --parts each viewing counts once, for a whole video; "
            "with --parts, the cache counts the parts that it really holds."
        )


def note_segments(report: Report, settings: TraceSettings) -> None:
    if not settings.parts and 2 * report.segments > report.urls:
        report.notes["segments"] = (
            "Most requests are for segments, and each viewing counts once, for a whole video. "
            "With --parts and a capacity in bytes, the cache counts the segments that it holds."
        )


def note_sizes(report: Report, cache: CacheSettings, unsized: int, rows: int) -> None:
    """Warn if a capacity in bytes rests mostly on --default-size."""
    capacities = (cache.capacity, *cache.edge_capacity.values())
    if 2 * unsized > rows and any(parse_capacity(text).in_bytes for text in capacities):
        what, remedy = ("video", "a size column or --catalogue")
        if cache.parts:
            what, remedy = "part", "--columns bytes=NAME"
        share = (
            "no request" if unsized == rows else f"only {1 - unsized / rows:.0%} of the requests"
        )
        report.notes["sizes"] = (
            f"The capacity is in bytes, but the trace gives a size for {share}. A {what} without "
            f"one counts as --default-size, {cache.default_size}. Give sizes with {remedy}."
        )


def note_idle_flags(report: Report, settings: TraceSettings) -> None:
    """Name the settings that changed nothing in the files that were read."""
    files = [file for file in report.files if file.columns]
    roles = {role for file in files for role in file.columns}
    texts = [file for file in files if file.encoding]
    reasons = {
        "--video-paths": settings.video_paths
        and ((settings.video_pattern and "--video-pattern is given") or _lacks("url", roles)),
        "--per-host": settings.per_host and _lacks("url", roles),
        "--catalogue-columns": settings.catalogue_columns
        and not settings.catalogue
        and "there is no --catalogue",
        "--catalogue": settings.catalogue and settings.parts and "--parts counts each part's bytes",
        "--separator": settings.separator
        and not any(file.delimiter for file in files)
        and "the trace is no table of text",
        "--encoding": settings.encoding and not texts and "the trace is not text",
        "--line-format": settings.line_format and not texts and "the trace is not text",
        "--columns": settings.columns
        and all(file.format in ("combined", "oracle-general") for file in files)
        and not any(file.wrappers for file in files)
        and "these lines have no named columns; describe a log's fields with --line-format",
        "--viewing-gap": settings.viewing_gap != TraceSettings().viewing_gap
        and not settings.parts
        and _lacks("client", roles),
        "--client-key": settings.client_key and _lacks("client", roles),
    }
    for name, flag in PART_FLAGS.items():
        needs = _lacks("url", roles) if settings.parts else "it needs --parts"
        reasons[flag] = getattr(settings, name) and needs
    usual = TraceSettings()
    for name, (spelling, reason) in TIME_FLAGS.items():
        given = getattr(settings, name) != getattr(usual, name)
        # The zone also places --from, --until and --time-origin.
        placed = name == "timezone" and (settings.from_ or settings.until or settings.time_origin)
        unused = given and not placed and spelling not in report.spellings
        reasons["--" + name.replace("_", "-")] = unused and reason
    for flag, why in reasons.items() if files else ():
        if why:
            report.notes[flag] = f"{flag} has no effect: {why}."


TIME_FLAGS = {
    "timezone": ("local", "the trace has no local times"),
    "date_order": ("ordered", "no date could be read in two ways"),
    "time_unit": ("number", "no time is a number"),
    "time_origin": ("number", "no time is a number"),
    "decimal": ("number", "no time is a number"),
}


def _lacks(role: str, roles: set[str]) -> str:
    return "" if role in roles else f"the trace has no {role} column"


def _chose(role: str, settings: TraceSettings) -> bool:
    return any(item.lower().partition("=")[0].strip() == role for item in settings.columns)


def _note_parts(cells: Cells) -> None:
    notes = cells.file.report.notes
    if not cells.has("part") and not cells.has("url"):
        notes["part"] = (
            "The trace names no parts, so each video is one part; "
            "name the column with --columns part=NAME or url=NAME."
        )
    if not cells.has("client"):
        notes["client"] = (
            "The trace names no client, so a viewing is counted after a silence, and whenever a "
            "video's entry part is fetched again; name the column with --columns client=NAME."
        )
    if not cells.has("bytes") and not cells.has("size"):
        notes["bytes"] = (
            "The trace gives no bytes, so each part counts as --default-size; "
            "name the column with --columns bytes=NAME."
        )


def _tencent_note(cells: Cells) -> str:
    file, first = cells.file, cells.where(cells.lines == cells.lines[0])
    read = [
        f"{role} {quoted(first.text(role)[0].as_py())} from {name}"
        for role, name in file.columns.items()
        if role != "date"
    ]
    return (
        "The Tencent preset follows the data set's description, and was never tried on its "
        f"files. {file.place(first.lines[0])} gave {', '.join(read)}. "
        "If that is wrong, use --columns."
    )
