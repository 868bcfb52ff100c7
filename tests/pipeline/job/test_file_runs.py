import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from operators.settings import CacheSettings, ModelSettings
from pipeline.offline import decide
from pipeline.synthetic.csv_writer import write_csv
from pipeline.synthetic.requests import generate
from pipeline.synthetic.settings import GenerateSettings
from tests.support.jobs import HRS, Job, changes_of, read_lines, refusal, run
from tests.support.kafka_server import free_port


def test_the_command_decides_as_the_operators_do(requests, undisturbed):
    decided = decide([requests], ModelSettings(), CacheSettings(capacity="20"))
    assert changes_of(decided) == undisturbed


def test_a_pipe_gets_decisions_only_and_outliers_change_none(trace, undisturbed):
    text = trace.read_text() + "4070908800,v1,A\n"
    command = [*HRS, "run", "--input", "-", "--capacity", "20"]
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    assert changes_of(map(json.loads, done.stdout.splitlines())) == undisturbed
    assert "Skipped 1 row" in done.stderr and "20,000 requests" in done.stderr
    *table, _footnote = done.stderr.splitlines()[-5:]
    assert [line.split()[0] for line in table] == ["edge", "A", "B", "C"]


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    """Flags for a trace of several batches, with its undisturbed output and summary."""
    trace = tmp_path_factory.mktemp("long") / "trace.csv"
    write_csv(generate(GenerateSettings(requests=400_000, videos=2000, edges=2, days=2)), trace)
    flags, plain = ["--input", trace, "--capacity", 200], trace.with_name("plain.jsonl")
    return flags, plain, run(*flags, "--output", plain)


def assert_each_change_once(output, plain):
    messages = read_lines(output)
    assert changes_of(messages) == changes_of(read_lines(plain))
    assert len(changes_of(messages)) == sum(message["type"] == "change" for message in messages)


def test_an_interrupted_and_a_killed_run_end_with_the_same_changes(long_run, tmp_path):
    (flags, plain, expected), output, state = long_run, tmp_path / "out.jsonl", tmp_path / "state"
    flags = [*flags, "--output", output, "--state", state, "--checkpoint-interval", 0.05]
    with Job(*flags) as job:
        job.until(lambda: output.exists() and output.stat().st_size)
        assert job.stop(signal.SIGINT)["requests"] < expected["requests"]
        assert f"{output} and the summary are partial: run the same command" in job.log
    with Job(*flags, "--processes", 2, "--log-level", "debug") as job:
        job.until(lambda: "checkpoint complete" in job.log)
    with output.open("ab") as file:
        file.write(b'{"v": 1, "type": "cha')

    damaged = shutil.copytree(state, tmp_path / "damaged")
    latest = (state / "checkpoints/latest").read_bytes()
    file = next(path for path in damaged.glob("arrays/*/*") if path.name.encode() in latest)
    file.write_bytes(bytes([file.read_bytes()[0] ^ 1]) + file.read_bytes()[1:])
    assert f"{file} is damaged" in refusal(*flags, "--state", damaged)

    with Job(*flags) as job:
        assert job.summary()["edges"] == expected["edges"]
        assert "resuming" in job.log and "partial" not in job.log
    assert_each_change_once(output, plain)
    latest = (state / "checkpoints/latest").read_bytes()
    assert all(path.name.encode() in latest for path in state.glob("arrays/*/*"))


def test_kills_lose_nothing_when_every_batch_is_written_ahead(long_run, tmp_path):
    (flags, plain, expected), output, state = long_run, tmp_path / "out.jsonl", tmp_path / "state"
    flags = [*flags, "--output", output, "--state", state, "--checkpoint-interval", 0.05]
    eager = (
        "from pipeline.job.checkpoint.schedule import EarlyFlush;"
        "EarlyFlush.is_due = lambda *_: True;"
        "from pipeline.cli.main import main; main()"
    )
    command = sys.executable, "-c", eager, "run", "--log-level", "debug"
    with Job(*flags, command=command) as job:
        job.until(lambda: "flushed early" in job.log.partition("checkpoint complete")[2])
    with Job(*flags, command=command) as job:
        assert job.summary()["edges"] == expected["edges"]
        assert "resuming" in job.log and "flushed early" in job.log
    assert run(*flags)["edges"] == expected["edges"]  # the last chain loads
    assert_each_change_once(output, plain)


def test_a_full_disk_gets_one_line_and_loses_nothing(long_run, tmp_path):
    """Once there is a checkpoint, the draft of the next one leads to /dev/full."""
    (flags, plain, _), state = long_run, tmp_path / "state"
    flags = [*flags, "--state", state, "--checkpoint-interval", 0.05]
    command = [*HRS, "run", *map(str, flags), "--log-level", "error"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as job:
        before, draft = [job.stdout.readline()], state / "checkpoints/latest.new"
        while not draft.is_symlink() and job.poll() is None:
            before.append(job.stdout.readline())
            if draft.with_suffix("").stat().st_size > 100:
                with contextlib.suppress(FileExistsError):
                    draft.symlink_to("/dev/full")
        before.append(job.stdout.read())
        (line,) = job.stderr.read().decode().splitlines()
    assert job.returncode == 1 and f"cannot keep state in {state}: No space left" in line
    run(*flags, "--output", tmp_path / "rest.jsonl")
    messages = [
        *map(json.loads, b"".join(before).splitlines()),
        *read_lines(tmp_path / "rest.jsonl"),
    ]
    assert changes_of(messages) == changes_of(read_lines(plain))


def test_hosts_keep_their_own_key_groups_and_must_gather_them_to_rescale(
    requests, undisturbed, tmp_path
):
    first, second, output = (tmp_path / name for name in ("1.csv", "2.csv", "out.jsonl"))
    write_csv([requests[:15_000]], first)
    write_csv([requests[15_000:]], second)
    here, there, flags = tmp_path / "here", tmp_path / "there", ["--capacity", 20, "-o", output]
    both = [*flags, "--addresses", f"127.0.0.1:{free_port()},127.0.0.1:{free_port()}"]
    both += ["--checkpoint-interval", 3600]  # so that each key group writes one file
    with Job(first, *both, "--process-id", 1, "--state", there) as other:
        run(first, *both, "--state", here)
        assert other.process.wait(60) == 0
    assert [len(list(state.glob("arrays/*/*-intensity-*"))) for state in (here, there)] == [4, 4]
    assert "copy arrays/ from the state folder of every" in refusal(second, *flags, "--state", here)
    shutil.copytree(there / "arrays", here / "arrays", dirs_exist_ok=True)
    run(second, *flags, "--state", here)
    assert changes_of(read_lines(output)) == undisturbed


def test_a_closed_pipe_ends_the_run_quietly(trace):
    command = [*HRS, "run", trace, "--capacity", "20", "--log-level", "error", "--processes", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as job:
        job.stdout.close()
        assert job.stderr.read() == b""
    assert job.returncode == 1


def test_more_processes_than_cores_get_a_warning(tmp_path):
    flags = ["missing.csv", "--capacity", 20, "--processes", 2]
    command = ["taskset", "-c", str(min(os.sched_getaffinity(0))), *HRS, "run"]
    warning, error = refusal(*flags, command=command, cwd=tmp_path).splitlines()
    assert "--processes 2 is more than the 1 core" in warning and "missing.csv" in error


def test_the_next_trace_carries_on_and_an_unrelated_one_is_refused(requests, undisturbed, tmp_path):
    first, second, output = (tmp_path / name for name in ("1.csv", "2.csv", "out.jsonl"))
    write_csv([requests[:15_000]], first)
    write_csv([requests[15_000:]], second)
    flags = ["--capacity", 20, "--state", tmp_path / "state", "--output", output]
    run("--input", first, *flags)
    assert run("--input", second, *flags)["requests"] == 20_000
    assert changes_of(read_lines(output)) == undisturbed
    assert "--input neither begins with" in refusal("--input", first, *flags)
    output.unlink()
    assert "put the file back" in refusal("--input", second, *flags)


def test_a_model_file_changes_the_first_decisions(trace, undisturbed, tmp_path):
    model, output = tmp_path / "model", tmp_path / "out.jsonl"
    subprocess.run([*HRS, "train", trace, "--output", model], check=True)
    run("--input", trace, "--output", output, "--capacity", 20, "--init", model)
    assert changes_of(read_lines(output)) != undisturbed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "give --brokers"),
        (["--input", "missing.csv"], "missing.csv"),
        (["--input", "trace.csv", "--output", "trace.csv"], "is part of the trace"),
        (["--input", "trace.csv", "--output", "nowhere/out"], "cannot write nowhere/out"),
        (["--input", "trace.csv", "--output", "/dev/full"], "No space left"),
        (["--input", "trace.csv", "--init", "trace.csv"], "trace.csv"),
        (["--input", "trace.csv", "--metrics-address", "here"], "port number"),
    ],
)
def test_mistakes_are_named_and_harm_nothing(flags, message, trace, tmp_path):
    shutil.copy(trace, tmp_path)
    assert message in refusal("--capacity", 20, *flags, cwd=tmp_path)
    assert (tmp_path / "trace.csv").read_bytes() == trace.read_bytes()
