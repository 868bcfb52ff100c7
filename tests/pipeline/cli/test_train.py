import pytest
from click.testing import CliRunner

from pipeline.cli.main import hrs
from pipeline.synthetic.csv_writer import write_csv
from tests.support.jobs import run
from tests.support.streams import stream


@pytest.mark.parametrize("model", ["pooled", "paper"])
def test_a_job_that_starts_from_training_gets_more_hits(tmp_path, model):
    requests = stream(20_000, hours=28, videos=400, edges=1)
    past, future, trained = (str(tmp_path / name) for name in ("past.csv", "future.csv", "model"))
    write_csv([requests[:19_000]], tmp_path / "past.csv")
    write_csv([requests[19_000:]], tmp_path / "future.csv")
    result = CliRunner().invoke(hrs, ["train", past, "--model", model, "-o", trained])
    assert "400 videos at 1 edge" in result.stdout

    flags = "--input", future, "--output", tmp_path / "out", "--capacity", 20, "--model", model
    assert run(*flags, "--init", trained)["hit_rate"] > run(*flags)["hit_rate"]
