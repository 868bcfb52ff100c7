"""What a user should know about how a log's URLs were read, and when that is implausible."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from operators.model.arrays import Flags, Ints
from operators.stream.table import pair_keys
from pipeline.common.units import size_text
from pipeline.traces.access_logs.clients import ClientHasher
from pipeline.traces.access_logs.inference import Reading, as_flags, covering, infer, note_inferred
from pipeline.traces.access_logs.parsing import Urls, some_of
from pipeline.traces.access_logs.sample import Fetch, extension
from pipeline.traces.access_logs.videos import Pattern
from pipeline.traces.arrow_text import keys_of
from pipeline.traces.cells import Cells, to_numpy
from pipeline.traces.diagnostics.report import TraceReport, quoted
from pipeline.traces.diagnostics.url_samples import most_varied, split_urls
from pipeline.traces.numbers import SEGMENT_BYTES
from pipeline.traces.settings import TraceSettings
from pipeline.urls.part_names import PartNamer

PATHS_KEPT = 2000
MANY_ROWS = 1000
WATCHED_ROWS = 50_000  # the first rows, by which the reading is judged
FEWEST_ROWS = 200
MOST_KINDS = 20  # of files that a suggested pattern misses
FEWEST_HITS = 5
NOT_A_VIDEO = "not a video's file"
FEW_OTHER_FILES = 0.05
VIDEO_SEGMENTS = ("ts", "m4s", "cmfv", "m4f")


class Watched(NamedTuple):
    video: Ints
    file: Ints
    client: Ints
    is_segment: Flags
    is_not_video: Flags


class UrlChecks:
    def __init__(self, settings: TraceSettings, live: bool) -> None:
        self._settings = settings
        self._live = live
        self._report = TraceReport()
        self._sample: Sequence[Fetch] = ()
        self._hosts: dict[str, str] = {}  # by video
        self._host_names: set[str] = set()
        self._watched: list[Watched] = []
        self._rows = 0
        self._reading = Reading({})
        self._suggested: Pattern | None = None
        self._missed: dict[tuple[str, bool], str] = {}  # a path of each kind that it would skip
        self._has_video = bool(settings.video_pattern or settings.video_paths)

    def note_reading(
        self, report: TraceReport, sample: Sequence[Fetch], reading: Reading, used: TraceSettings
    ) -> None:
        """Call this once, with what the sample showed, and the settings that are used after it."""
        self._sample, self._settings = sample, used
        self._has_video |= reading.has_video
        if reading.video_pattern and not self._live:
            self._reading, self._suggested = reading, Pattern(reading.video_pattern)
        self._note_flags(report, reading)
        if used.parts and "*" not in used.part_query:
            _note_queries(report, sample, used.part_query)

    def _note_flags(self, report: TraceReport, reading: Reading) -> None:
        report.pattern = reading.video_pattern
        if self._live:
            if reading.flags:
                report.notes["reading"] = (
                    "These URLs are probably misread, and a live log is read by its flags alone. "
                    f"Check with hrs inspect, then restart with {as_flags(reading.flags)}"
                )
            return
        if reading.flags:
            note_inferred(report, reading.flags, reading.packagers)
        without_tokens = PartNamer((), reading.tokens).without_tokens
        if reading.tokens and not _key_ignores(
            self._sample, lambda f: f.path, lambda f: without_tokens(f.path)
        ):
            parts = self._settings.parts
            flags = reading.flags if parts else {"video_pattern": reading.video_pattern or ""}
            report.notes.pop("reading", None)
            report.add_finding(
                "tokens",
                "Each viewer's paths hold their own session id or token, which was left out. A "
                "cache that keys on the whole path gets no hits. If yours leaves the token out "
                f"of its key too, confirm this reading with {as_flags(flags)}",
                blocks_verdict=True,
            )

    def _widen_pattern(self, urls: Urls, kept: Flags) -> None:
        """A pattern that is suggested must match every request that was read without it."""
        if not (self._suggested and (pattern := self._reading.video_pattern)):
            return
        missed = kept & to_numpy(self._suggested.groups(urls.path).is_null())
        if not missed.any() or not (missed := missed & ~urls.is_not_video).any():
            return
        for path in urls.path.filter(missed).unique().to_pylist():
            self._missed[extension(path), "/init" in path] = path
        is_varied = len(self._missed) > MOST_KINDS
        wider = f"{pattern}|^(.+)$" if is_varied else covering(pattern, self._missed.values())
        flags = self._reading.flags
        flags = flags | {"video_pattern": wider} if "video_pattern" in flags else flags
        self._suggested = Pattern(wider)
        self._note_flags(self._report, self._reading._replace(video_pattern=wider, flags=flags))

    def observe(self, cells: Cells, urls: Urls, kept: Flags) -> None:
        """Call this with each batch, once its rows have their videos and parts."""
        report = self._report = cells.file.report
        report.urls += int(np.count_nonzero(kept))
        report.segments += int(np.count_nonzero(kept & urls.is_segment))
        if len(report.paths) < PATHS_KEPT:
            served = urls.is_get & (cells.numbers("code", 200) // 100 == 2)
            report.paths += some_of(urls.path, served, PATHS_KEPT // 4)
        self._note_columns(cells)
        self._widen_pattern(urls, kept)
        if self._rows >= WATCHED_ROWS or not kept.any():
            return
        has_segment = any(url.position is not None for url in report.split_urls)
        if not self._rows or not (has_segment or self._live):
            found = report.split_urls + split_urls(cells, urls, kept, self._settings)
            report.split_urls = most_varied(found)
        if "hosts" not in report.notes and not self._settings.per_host:
            self._note_hosts(cells, urls, kept)
        self._watch(cells, urls, kept)

    def finish(self) -> None:
        """Judge the reading. This is called when enough rows were seen, and after the last."""
        others = self._report.skipped[NOT_A_VIDEO]
        if others > FEW_OTHER_FILES * (others + self._report.urls):
            self._report.add_finding(
                "not_video",
                f"{others / (others + self._report.urls):.0%} of the requests are for scripts, "
                "pictures, pages or API calls, and are not counted.",
            )
        if not self._watched:
            return
        rows, self._watched = Watched(*map(np.concatenate, zip(*self._watched, strict=True))), []
        if (share := rows.is_not_video.mean()) > 0.5 and not self._has_video:
            self._report.add_finding(
                "not_video",
                f"{share:.0%} of the requests are for scripts, pictures, pages or API calls, "
                "which the agent would not manage. Select the videos with --video-pattern.",
                blocks_verdict=True,
            )
        elif len(rows.video) >= FEWEST_ROWS and (flaw := self._flaw(rows)):
            self._report.add_finding("implausible", f"{flaw} {self._remedy()}", blocks_verdict=True)

    def _watch(self, cells: Cells, urls: Urls, kept: Flags) -> None:
        videos = keys_of(cells.columns["video"].fill_null(""))
        files = cells.numbers("piece") if self._settings.parts else keys_of(urls.path)
        clients = ClientHasher("only compared").digests(cells)
        columns: tuple[Any, ...] = (videos, files, clients, urls.is_segment, urls.is_not_video)
        if not self._rows and len(cells) >= MANY_ROWS and cells.has("client"):
            self._note_one_address(cells)
        self._watched.append(Watched(*(column[kept] for column in columns)))
        self._rows += int(np.count_nonzero(kept))
        if self._rows >= WATCHED_ROWS:
            self.finish()
        elif len(self._watched) > 100:  # a live log may come a line at a time
            self._watched = [Watched(*map(np.concatenate, zip(*self._watched, strict=True)))]

    def _flaw(self, rows: Watched) -> str | None:
        videos, files = _distinct(rows.video), _distinct(pair_keys(rows.video, rows.file))
        viewers = _distinct(pair_keys(rows.video, rows.client))
        segments = _distinct(rows.file[rows.is_segment])
        if videos >= FEWEST_ROWS / 2 and viewers < 1.01 * videos and _distinct(rows.client) > 1:
            return "Nearly every video has only one viewer, as when its id holds a token."
        if self._settings.parts and files > 0.98 * len(rows.file):
            return "Nearly every part is asked for only once, as when each path holds a token."
        if segments >= FEWEST_ROWS / 2 and _distinct(rows.video[rows.is_segment]) > 0.9 * segments:
            return "Nearly every segment counts as a video of its own."
        if videos == 1 and viewers >= 20:
            return "All the requests count for one video."
        return None

    def _remedy(self) -> str:
        flags = infer(self._sample, TraceSettings(parts=self._settings.parts)).flags
        if better := {n: v for n, v in flags.items() if v != getattr(self._settings, n)}:
            return f"Try {as_flags(better)}"
        return "Mark the video's id with --video-pattern, and any token with --token-pattern."

    def _note_columns(self, cells: Cells) -> None:
        notes, s = cells.file.report.notes, self._settings
        if not (s.video_pattern or s.video_paths or "video" in cells.file.columns):
            notes["pattern"] = (
                "With no --video-pattern, each path is a video, "
                "and segments and playlists belong to their folder."
            )
        if not cells.has("client") and not s.parts:
            notes["client"] = (
                "The log names no client, so each segment counts as a request; "
                "name the column with --columns client=NAME."
            )
        if not cells.has("status"):
            notes["status"] = (
                "The log has no status, so errors count as requests; "
                "name the column with --columns status=NAME."
            )

    def _note_one_address(self, cells: Cells) -> None:
        if all(len(cells.text(role).unique()) == 1 for role in ("client", "forwarded")):
            self._report.notes["address"] = (
                "The first lines all have one client address, as behind a load balancer, so "
                "viewers with the same agent count as one. Log X-Forwarded-For."
            )

    def _note_hosts(self, cells: Cells, urls: Urls, kept: Flags) -> None:
        hosts = set(urls.host.unique().to_pylist()) - {""}
        self._host_names |= hosts
        if not hosts or (len(self._host_names) == 1 and len(self._hosts) > MANY_ROWS):
            return
        pairs = pa.table({"video": cells.columns["video"], "host": urls.host}).filter(kept)
        distinct = pairs.group_by(["video", "host"], use_threads=False).aggregate([])
        for video, host in zip(*distinct.to_pydict().values(), strict=True):
            if host and (other := self._hosts.setdefault(video, host)) != host:
                self._report.notes["hosts"] = (
                    f"{quoted(video)} is on the hosts {quoted(other)} and {quoted(host)}, and "
                    "counts as one video. If each host has its own videos, give --per-host."
                )
                return


def note_sizes_of_segments(cells: Cells, sample: Sequence[Fetch]) -> None:
    """Warn if the column of bytes holds some other number, such as the request's size or time."""
    sizes = [f.size for f in sample if not f.is_range and extension(f.path) in VIDEO_SEGMENTS]
    if sizes and cells.has("bytes") and (usual := int(np.median(sizes))) not in SEGMENT_BYTES:
        cells.file.report.add_finding(
            "sizes_of_segments",
            f"The usual segment has {size_text(usual)}, which no video's has, so the wrong field "
            "may be taken for the response's bytes. Name the right one with --columns bytes=NAME, "
            "or describe the lines with --line-format.",
            blocks_verdict=True,
        )


def _note_queries(report: TraceReport, sample: Sequence[Fetch], kept: Sequence[str]) -> None:
    first: dict[str, set[str]] = {}
    names, differing = set[str](), 0
    for fetch in sample:
        pairs = {p for p in fetch.query.split("&") if p and p.partition("=")[0] not in kept}
        if changed := first.setdefault(fetch.path, pairs) ^ pairs:
            names.update(pair.partition("=")[0] for pair in changed)
            differing += 1
    if differing > 0.01 * len(sample) and not _key_ignores(
        sample, lambda f: f[:2], lambda f: f.path
    ):
        report.add_finding(
            "query",
            "Queries differ between requests for one file, and the cache's key is assumed to "
            "leave them out. If it has the whole query, as nginx's does by default, give "
            f"{as_flags({'part_query': sorted({*kept, *sorted(names)[:12]})})}",
        )


def _key_ignores(
    sample: Sequence[Fetch], url: Callable[[Fetch], Hashable], file: Callable[[Fetch], Hashable]
) -> bool:
    """Tell whether the log has hits on new URLs of known files: the key then has no token."""
    urls, files, hits = set(), set(), []
    for fetch in sample:
        if file(fetch) in files and url(fetch) not in urls:
            hits.append(fetch.is_hit)
        urls.add(url(fetch))
        files.add(file(fetch))
    return sum(hits) >= max(FEWEST_HITS, 0.2 * len(hits))


def _distinct(keys: Ints) -> int:
    return int(np.count_nonzero(np.diff(np.sort(keys)))) + bool(len(keys))
