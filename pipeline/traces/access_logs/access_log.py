"""Rows of an access log: which count, and the video and the stored part that each is for."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from msgspec.structs import replace
from pyarrow import compute as pc

from operators.model.arrays import Flags, Ints
from operators.records import HIT
from pipeline.messages.cache_status import read_cache_status
from pipeline.traces.access_logs.clients import MARKS
from pipeline.traces.access_logs.inference import Reading, infer, is_usable
from pipeline.traces.access_logs.parsing import Urls
from pipeline.traces.access_logs.parts import PartFinder
from pipeline.traces.access_logs.sample import SAMPLE_ROWS, Fetch
from pipeline.traces.access_logs.videos import VideoFinder, unescaped
from pipeline.traces.arrow_text import keys_of, lengths_of
from pipeline.traces.cells import Cells, map_distinct, to_numpy
from pipeline.traces.columns import plain
from pipeline.traces.diagnostics.url_checks import NOT_A_VIDEO, UrlChecks, note_sizes_of_segments
from pipeline.traces.numbers import read_sizes, readings
from pipeline.traces.settings import TraceSettings
from pipeline.urls.cache_keys import split_key

OK, PARTIAL, NOT_MODIFIED = 200, 206, 304
STATUS = re.compile(r"(?:\w+/)?(\d{3})(?:\.\d+| [A-Za-z ]+)?", re.ASCII)  # Squid has TCP_HIT/200
OTHER_METHOD = r"^(?:HEAD|POST|PUT|DELETE|OPTIONS|PATCH|PURGE|CONNECT|TRACE)\b"
SPLIT_KEY = pa.struct({"target": pa.string(), "start": pa.int64()})
SMALL_SAMPLE_ROWS = 1000  # enough for advice


class AccessLog:
    """Reads URLs by the flags, and by what the first rows show where the flags leave it open.

    A `live` log is read by the flags alone, as its first rows differ from start to start and from
    process to process. What they show is only reported.
    """

    def __init__(self, settings: TraceSettings, live: bool = False) -> None:
        self.settings = settings  # with the inferred flags, once there are any
        self._live = live
        self._finder, self._parts = VideoFinder(settings), PartFinder(settings)
        self._checks = UrlChecks(settings, live)
        self._sample: list[Fetch] | None = []  # None once it has been used
        self._skips_other_files = False

    def learn(self, batches: Sequence[Cells]) -> None:
        """Take a log's first rows as the sample. Otherwise the first that are read are taken."""
        logs = [cells for cells in batches if len(cells) and cells.has("url")]
        if self._sample is None or not logs:
            return
        s = self.settings
        is_open = s.video_pattern is None and not s.video_paths and not logs[0].has("video")
        wanted = SAMPLE_ROWS if is_open or s.parts else SMALL_SAMPLE_ROWS
        for cells in logs:
            self._sample += fetches_in(cells[: 10 * wanted], wanted - len(self._sample))
        if len(self._sample) < (SMALL_SAMPLE_ROWS if self._live else 1):
            return
        sample, self._sample = sorted(self._sample, key=lambda fetch: fetch.time), None
        reading = infer(sample, s, is_open) if is_open or s.parts else Reading({})
        if not self._live:
            self.settings = replace(s, **reading.flags)
            self._finder = VideoFinder(self.settings, "video_pattern" in reading.flags)
            self._parts = PartFinder(self.settings)
            self._skips_other_files = is_open and reading.has_video
        self._checks.note_reading(logs[0].file.report, sample, reading, self.settings)
        if s.parts:
            note_sizes_of_segments(logs[0], sample)

    def finish(self) -> None:
        self._checks.finish()

    def read(self, cells: Cells) -> Cells:
        """Keep the rows in which a video was served.

        They get `code`, `sent` and `cached`, and from a URL `video`, `piece` (the part's key),
        `name` (the part's, under --partial) and `download`.
        """
        self.learn([cells])
        cells = _as_keyed(cells)
        if cells.has("status"):
            codes, cached = each_value(
                cells, "status", lambda text: (status_code(text), read_cache_status(text))
            )
            if (unreadable := codes < 0).any():
                reason = "the status is unreadable, so it counts as 200"
                cells.file.doubt(reason, *cells.examples(unreadable, "status"))
            cells = cells.having(
                code=np.where(unreadable, OK, codes), cached=cached.astype(np.int8)
            )
        if cells.has("cache"):
            cells = cells.having(cached=_cache_statuses(cells))
        sent = read_sizes(cells, "bytes")
        cells = cells.having(sent=np.maximum(sent, 0))
        urls = Urls(cells) if cells.has("url") else None
        unwanted = self._unwanted(cells, urls)
        if urls:
            cells = self._with_videos(cells, urls)
            reason = f"the URL does not match {self._finder.flag}"
            reason = NOT_A_VIDEO if self._skips_other_files else reason
            unwanted[reason] = to_numpy(cells.columns["video"].is_null())
        if self.settings.parts and cells.has("status"):
            empty = sent == 0
            empty[empty] = lengths_of(cells.where(empty).text("bytes")) > 0  # else not logged
            unwanted["no body was sent"] = empty | (cells.numbers("code") == NOT_MODIFIED)
        keep = np.ones(len(cells), np.bool_)
        for reason, rows in unwanted.items():
            cells.file.ignore(reason, int(np.count_nonzero(rows & keep)))
            keep &= ~rows
        if urls:
            self._checks.observe(cells, urls, keep)
        cells = cells.where(keep)
        if urls and self.settings.parts and len(cells) and not cells.has("part"):
            partial = cells.numbers("code", PARTIAL if cells.has("range") else OK) == PARTIAL
            return self._parts.stored(cells, partial)
        return cells

    def _unwanted(self, cells: Cells, urls: Urls | None) -> dict[str, Flags]:
        unwanted = {}
        if cells.has("event") and (events := cells.file.preset.events):
            unwanted["not the start of playback"] = (
                each_value(cells, "event", events.__contains__) == 0
            )
        if cells.has("at_edge"):
            is_shield = (
                each_value(cells, "at_edge", lambda text: text.lower() in ("false", "0")) == 1
            )
            unwanted["a shield's request for an edge, not a viewer's"] = is_shield
        if plain(cells.file.columns.get("method", "")) == "request" and cells.has("method"):
            # The method, the whole request line, or something else, as the vendor pleases.
            is_other = pc.match_substring_regex(cells.text("method"), OTHER_METHOD)
            unwanted["not a GET request"] = to_numpy(is_other)
        elif cells.has("method"):
            is_get = each_value(cells, "method", lambda method: method.upper() == "GET")
            unwanted["not a GET request"] = is_get == 0
        elif urls:
            unwanted["not a GET request"] = ~urls.is_get
        if cells.has("status"):
            code = cells.numbers("code")
            unwanted["an error or a redirect"] = (
                (code != OK) & (code != PARTIAL) & (code != NOT_MODIFIED)
            )
        return unwanted

    def _with_videos(self, cells: Cells, urls: Urls) -> Cells:
        if cells.has("video"):
            videos, named = cells.ids("video"), None
        else:
            ignored = urls.is_not_video if self._skips_other_files else None
            videos, named = self._finder.find(urls, ignored)
        if self.settings.parts:
            files = self._parts.files(cells, urls, named)
            if self.settings.partial:
                cells = cells.having(name=self._parts.names(urls, videos, named, files))
            cells = cells if named is None else cells.having(named=named)
            return cells.having(video=videos, piece=files, is_segment=urls.is_segment)
        download = ~urls.is_segment & (cells.numbers("code") != PARTIAL)
        # Without --parts, the key is only needed to notice a whole file's repeat.
        pieces = np.ones(len(cells), np.int64)
        if download.any():
            pieces[download] = keys_of(urls.target.filter(download))
        return cells.having(video=videos, piece=pieces, download=download)


def _as_keyed(cells: Cells) -> Cells:
    """Read a line's cache key in place of its URL, so that it names its part as the cache does.

    `key_start` is the first byte of the range in the key, or -1.
    """
    if not (cells.has("cache_key") and cells.has("url")):
        return cells
    split = map_distinct(cells.text("cache_key"), lambda key: split_key(unescaped(key)), SPLIT_KEY)
    targets, starts = split.flatten()
    methods = pc.if_else(Urls(cells).is_get, "", "HEAD ")
    keyed = pc.binary_join_element_wise(methods, targets, "")
    urls = pc.if_else(lengths_of(targets) > 0, keyed, cells.text("url"))
    return cells.having(url=urls, key_start=starts.fill_null(-1))


def _cache_statuses(cells: Cells) -> Ints:
    blank = "miss" if cells.file.preset.lookup else ""
    return each_value(cells, "cache", lambda text: read_cache_status(text or blank)).astype(np.int8)


def fetches_in(cells: Cells, most: int) -> list[Fetch]:
    """Return the first GET requests that were served."""
    cells = _as_keyed(cells)
    urls = Urls(cells)
    code = (
        each_value(cells, "status", status_code) if cells.has("status") else np.full(len(cells), OK)
    )
    rows = np.flatnonzero(urls.is_get & ((code == OK) | (code == PARTIAL)))[:most]
    clients = pc.binary_join_element_wise(*(cells.text(role).take(rows) for role in MARKS), " ")
    sent = np.maximum(read_sizes(cells, "bytes"), 0)
    texts = (urls.path.take(rows), urls.query.take(rows), clients)
    hits = _cache_statuses(cells)[rows] == HIT
    numbers = (cells.numbers("seconds")[rows], sent[rows], code[rows] == PARTIAL, hits)
    fetches = map(Fetch, *(t.to_pylist() for t in texts), *(n.tolist() for n in numbers))
    return [fetch for fetch in fetches if is_usable(fetch.path)]


def each_value(cells: Cells, role: str, meaning: Callable[[str], Any]) -> Ints:
    """Return the number, or the numbers, that each row's value means. A column has few values."""
    encoded = cells.text(role).dictionary_encode()
    meanings = np.array([*map(meaning, encoded.dictionary.to_pylist())], np.int16)
    return meanings.T.take(to_numpy(encoded.indices), axis=-1)


def status_code(status: str) -> int:
    """Return 0 where no response was given, and -1 for what cannot be read."""
    if match := STATUS.fullmatch(status):
        return int(match[1])
    if status in ("", "-", "-1"):
        return 0
    return int(min([*readings(status).values(), 999])) if readings(status) else -1
