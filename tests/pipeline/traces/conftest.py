from pathlib import Path

import pytest

from pipeline.traces.reader import Trace
from pipeline.traces.settings import TraceSettings


class Read:
    """One pass over a trace, as plain lists."""

    def __init__(self, trace):
        batches = list(trace)
        self.report = trace.report
        self.time, self.video, self.edge, self.size, self.negative = (
            [value for batch in batches for value in getattr(batch, name).tolist()]
            for name in ("time", "video", "edge", "size", "negative")
        )
        self.part, self.client = (
            [value for batch in batches for value in getattr(batch, name).tolist()]
            for name in ("part", "client")
        )
        self.trace = trace
        self.rows = list(zip(self.time, self.video, self.edge, self.size, strict=True))
        self.warnings = "\n".join(self.report.warnings())


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read paths, or contents that become the files `trace1`, `trace2` and so on."""
    monkeypatch.chdir(tmp_path)

    def read(*sources, cache=None, **settings):
        paths = []
        for number, source in enumerate(sources, 1):
            paths.append(source if isinstance(source, Path) else Path(f"trace{number}"))
            if not isinstance(source, Path):
                paths[-1].write_bytes(source.encode() if isinstance(source, str) else source)
        return Read(Trace(paths, TraceSettings(**settings), cache=cache))

    return read


@pytest.fixture
def fixtures():
    return Path(__file__).parent / "fixtures"


@pytest.fixture
def table_rows():
    """What each of the table fixtures holds."""
    return [
        (1431532839, "007", "São Paulo", 1200000),
        (1431532841, "NA", "Köln", 2500),
        (1431536442, "7", "Köln", 31000),
    ]


@pytest.fixture(params=[3, 1 << 20], ids=["tiny chunks", "one chunk"])
def any_chunks(request, monkeypatch):
    """Run a test twice, since where the reads of a file fall must not matter."""
    monkeypatch.setattr("pipeline.traces.formats.detect.CHUNK_BYTES", request.param)
