"""What a server has served: the keys in its cache, and the end of its own logs."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pipeline.edge.backends.nginx.entries import CacheFileHeader, is_stub, read_entry
from pipeline.errors import HrsError
from pipeline.setup.survey import CachePath, CachingBlock, Survey
from pipeline.traces.access_logs.access_log import fetches_in
from pipeline.traces.access_logs.sample import SAMPLE_ROWS, STEP_SECONDS, Fetch
from pipeline.traces.columns import Roles
from pipeline.traces.diagnostics.report import FileReport, TraceReport
from pipeline.traces.formats.detect import TextReader
from pipeline.traces.settings import TraceSettings
from pipeline.urls.cache_keys import split_key

TAIL_BYTES = 1 << 20
ENOUGH_LOGGED = 1000  # requests, beyond which the cache's files add nothing


class Sample(NamedTuple):
    """Of one zone."""

    viewed: list[Fetch]  # from the logs, as viewers spell them
    keyed: list[Fetch]  # as keys spell them: the same where that is known, and the cache's files
    vary: set[str]  # the request headers that the origin's answers vary on

    @classmethod
    def of(cls, samples: Sequence["Sample"]) -> "Sample":
        viewed = [fetch for sample in samples for fetch in sample.viewed]
        keyed = [fetch for sample in samples for fetch in sample.keyed]
        return cls(viewed, keyed, {name for sample in samples for name in sample.vary})


class Sampler:
    """`notes` says what could not be read."""

    def __init__(self, survey: Survey, prefix: Path, default_log: str, our_log: Path) -> None:
        self._survey, self._prefix, self._default_log = survey, prefix, default_log
        self._our_log = our_log  # of an earlier run
        self.logs: dict[Path, list[Fetch]] = {}
        self.notes: list[str] = []

    def sample(self, zone: CachePath) -> Sample:
        viewed, keyed = [], []
        for block in self._survey.blocks:
            for fetch in self._logged(block) if zone.name in block.zones else ():
                if block.serves(fetch.path):
                    viewed.append(fetch)
                    if path := block.key_path(fetch.path):
                        keyed.append(fetch._replace(path=path, query=""))
        entries = list(itertools.islice(self._entries(zone.folder), SAMPLE_ROWS))
        paths = {split_key(e.key.decode(errors="replace"))[0].partition("?")[0] for e in entries}
        unlogged = sorted(paths - {fetch.path for fetch in keyed} - {""})
        if len(keyed) < ENOUGH_LOGGED:
            # Far apart in time, so that they do not look like one player's steps.
            keyed += [Fetch(path, time=n * 2 * STEP_SECONDS) for n, path in enumerate(unlogged, 1)]
        varied = " ".join({entry.vary.decode("latin-1").lower() for entry in entries})
        return Sample(viewed, keyed, set(re.findall(r"[a-z0-9-]+", varied)))

    def _logged(self, block: CachingBlock) -> list[Fetch]:
        """Return the requests of the first of its logs that has any."""
        logs = [log.args for log in block.block.inherited("access_log")]
        for name, *options in [*(logs or [[self._default_log]]), [str(self._our_log)]]:
            path = self._prefix / name
            if path not in self.logs:
                files = (path, path.with_name(f"{path.name}.1"))  # it may just have been rotated
                found = (self._read(file, "".join(options[:1])) for file in files)
                self.logs[path] = next(filter(None, found), [])
            if self.logs[path]:
                return self.logs[path]
        return []

    def _read(self, path: Path, format_name: str) -> list[Fetch]:
        try:
            if not path.is_file():  # as for `off`, syslog or a pipe
                return []
            with path.open("rb") as file:
                if file.seek(max(path.stat().st_size - TAIL_BYTES, 0)):
                    file.readline()
                data = file.read(TAIL_BYTES)
        except OSError as error:
            self.notes.append(f"cannot read {path}: {error.strerror}")
            return []
        formats = self._survey.http.own("log_format")
        pieces = (piece for f in formats if f.args[:1] == [format_name] for piece in f.args[1:])
        line = "".join(piece for piece in pieces if not piece.startswith("escape="))
        for line_format in dict.fromkeys([line or None, None]):
            with contextlib.suppress(HrsError):
                if fetches := _fetches(data, path, TraceSettings(line_format=line_format)):
                    return fetches
        if data.count(b"\n") > 10:
            self.notes.append(f"found no served URL in {path}")
        return []

    def _entries(self, folder: Path) -> Iterator[CacheFileHeader]:
        """Files are named by a hash, so the first ones are a fair sample."""

        def refused(error: OSError) -> None:
            if isinstance(error, PermissionError):
                raise error

        try:
            for parent, _, names in os.walk(folder, onerror=refused):
                for name in names:
                    if (entry := read_entry(f"{parent}/{name}")) and not is_stub(entry):
                        yield entry
        except PermissionError as error:
            self.notes.append(f"cannot read {folder}: {error.strerror}")


def _fetches(data: bytes, path: Path, settings: TraceSettings) -> list[Fetch]:
    roles = Roles((), has_pattern=True, parts=True)
    reader = TextReader(FileReport(TraceReport(), str(path)), roles, settings)
    batches = [cells for cells in reader.feed(data, True) if len(cells) and cells.has("url")]
    return [fetch for cells in batches for fetch in fetches_in(cells, len(cells))][-SAMPLE_ROWS:]
