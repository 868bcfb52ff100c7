import pytest

from operators.records import Requests
from pipeline.synthetic.csv_writer import write_csv
from pipeline.synthetic.requests import generate
from pipeline.synthetic.settings import GenerateSettings
from pipeline.traces.reader import Trace
from tests.support.jobs import changes_of, read_lines, run


@pytest.fixture(scope="session")
def trace(tmp_path_factory):
    """A generated trace with many ties, as real ones have, and a gap of three days."""
    made = Requests.concat(
        list(generate(GenerateSettings(requests=20_000, videos=400, edges=3, days=4)))
    )
    times = made.time // 20 * 20
    times[15_000:] += 3 * 86_400
    path = tmp_path_factory.mktemp("trace") / "trace.csv"
    write_csv([Requests.of(times, made.video, made.edge)], path)
    return path


@pytest.fixture(scope="session")
def requests(trace):
    return Requests.concat(list(Trace([trace])))


@pytest.fixture(scope="session")
def undisturbed(trace):
    """The changes of a plain file run with a capacity of 20."""
    output = trace.with_name("decisions.jsonl")
    run("--input", trace, "--output", output, "--capacity", 20)
    changes = changes_of(read_lines(output))
    assert len(changes) > 500
    return changes
