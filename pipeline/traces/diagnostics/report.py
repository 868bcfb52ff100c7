"""What was read, what was skipped, and why."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

from pipeline.common.addresses import hide_addresses
from pipeline.common.text import printable
from pipeline.traces.formats.presets import NO_PRESET, Preset

EXAMPLES = 3
SHOWN_CHARACTERS = 60
SHOWN_OF_A_LINE = 300


class Finding(NamedTuple):
    """A doubt about the reading that bears on any result from the trace."""

    kind: str
    text: str  # whole sentences: the cause, and the flag or the field that fixes it
    blocks_verdict: bool


class SplitUrl(NamedTuple):
    path: str
    video: str
    rendition: str
    position: int | None
    token: str


@dataclass
class TraceReport:
    """Counts and warnings for a trace. Every row is a request, part of a viewing, or skipped."""

    examples_kept: int | None = EXAMPLES  # for each reason; None keeps them all
    requests: int = 0  # negative events included
    folded: int = 0
    rejected: int = 0  # of the skipped rows, those beyond the job's limits on ids and times
    unnamed: int = 0  # rows whose edge column was empty
    urls: int = 0  # rows that were kept, and had a URL
    segments: int = 0  # those of them that are segments or playlists
    paths: list[str] = field(default_factory=list)  # a sample of those that were served
    pattern: str | None = None  # a --video-pattern that fits, if none was given
    inferred: dict[str, Any] = field(default_factory=dict)  # the settings that the rows showed
    split_urls: list[SplitUrl] = field(default_factory=list)  # a few, for `hrs inspect`
    senders: set[str] = field(default_factory=set)  # a few of the hosts that sent its lines
    spellings: set[str] = field(default_factory=set)  # of times: number, local, ordered
    skipped: Counter[str] = field(default_factory=Counter)
    doubted: Counter[str] = field(default_factory=Counter)  # rows that were kept all the same
    examples: dict[str, list[str]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)  # one for each topic
    findings: dict[str, Finding] = field(default_factory=dict)  # by kind; each is a note too
    files: list["FileReport"] = field(default_factory=list)

    @property
    def all_name_their_edge(self) -> bool:
        roles = [file.columns for file in self.files if file.columns]
        return bool(roles) and all("edge" in columns for columns in roles) and not self.unnamed

    def add_finding(self, kind: str, text: str, blocks_verdict: bool = False) -> None:
        self.findings[kind], self.notes[kind] = Finding(kind, text, blocks_verdict), text

    def add_file(self, name: str) -> "FileReport":
        self.files.append(FileReport(self, name, len(self.files)))
        return self.files[-1]

    def warnings(self) -> list[str]:
        """Return the notes and the counts of bad rows, as lines that are safe to print."""
        lines = list(self.notes.values())
        for verb, counts in (("Skipped", self.skipped), ("Kept", self.doubted)):
            for reason, count in counts.items():
                places = self.examples.get(reason, [])
                more = [f"and {count - len(places):,} more"] if 0 < len(places) < count else []
                lines.append(f"{verb} {count:,} row{'s' * (count != 1)}: {reason}")
                lines += [f"  {place}" for place in places + more]
        return [printable(line) for line in lines]


@dataclass
class FileReport:
    """One file's format and columns, with methods to report its bad rows."""

    report: TraceReport = field(repr=False)
    name: str
    number: int = 0  # its place in the report's files
    format: str = ""
    compression: str = ""
    preset: Preset = NO_PRESET
    wrappers: list[str] = field(default_factory=list)  # outermost first
    encoding: str = ""
    delimiter: str = ""
    header_line: int = 0
    decimal: str | None = None  # "point" or "comma", once a number has shown which
    columns: dict[str, str] = field(default_factory=dict)  # the column that fills each role
    unpadded: tuple[str, ...] = ()  # roles whose values need no trimming
    unused: list[str] = field(default_factory=list)

    def place(self, line: int) -> str:
        return f"{self.name}:{line}"

    def skip(self, reason: str, lines: Sequence[int], values: Iterable[object] = ()) -> None:
        """Count bad rows, and keep the places of the first few."""
        self._record(self.report.skipped, reason, lines, values)

    def ignore(self, reason: str, count: int) -> None:
        """Count valid rows that are not requests for a video. Their line numbers are not kept."""
        if count:
            self.report.skipped[reason] += count

    def doubt(self, reason: str, lines: Sequence[int], values: Iterable[object] = ()) -> None:
        """Count rows that are used although something in them is not certain."""
        self._record(self.report.doubted, reason, lines, values)

    def _record(
        self, counts: Counter[str], reason: str, lines: Sequence[int], values: Iterable[object]
    ) -> None:
        if not len(lines):
            return
        counts[reason] += len(lines)
        places = self.report.examples.setdefault(reason, [])
        kept = self.report.examples_kept
        shown = (f": {quoted(value)}" for value in values)
        for line in islice(lines, None if kept is None else kept - len(places)):
            places.append(self.place(line) + next(shown, ""))


class ShownLine(str):
    """A line that is ready for a message."""


def quoted(value: object) -> str:
    if isinstance(value, ShownLine):
        return value
    text = "" if value is None else str(value)
    return repr(text[:SHOWN_CHARACTERS] + "..." * (len(text) > SHOWN_CHARACTERS))


def shown_line(line: str) -> str:
    """Return a line of a log for a message, without the addresses in it."""
    line = hide_addresses(line[: 2 * SHOWN_OF_A_LINE].strip()).replace("\t", " ")
    return ShownLine(printable(line[:SHOWN_OF_A_LINE] + "..." * (len(line) > SHOWN_OF_A_LINE)))
