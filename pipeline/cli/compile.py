"""`hrs compile`.

Numba compiles a function when it is first called, for the types that it is called with. So this
runs the real commands on small generated inputs, and they leave their machine code on disk.
"""

import itertools
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

from operators.settings import CacheSettings, ModelSettings
from pipeline.common.cores import usable_cores
from pipeline.errors import HrsError

SHAPE = "--requests 4000 --videos 300 --edges 2 --days 4"
MANY_PARTS = "--requests 80000 --edges 2 --days 4 --segment-seconds 1"  # enough for a sweep
READING = "--edge A --video-paths /vod/{video}/index.m3u8 --slice-size 1MiB"
LINE_FORMAT = '$remote_addr - - [$time_local] "$request" $status $body_bytes_sent "-" "$agent" $x'
JSON_LINE = '{"time": 1700000000.5, "video": "v1", "edge": "A"}\n'
OPTIONS = "--write-budget 50% --prefetch-budget 0.1 --forget-after 13"
WHOLE = "--brokers BROKERS --topic-prefix whole"
WHOLE_JOB = f"run {WHOLE} --capacity 10 --lateness 2.5 --state whole --until-end"
PARTS_JOB = "run --brokers BROKERS --capacity 20MB --state parts --until-end"

Task = tuple[str, ...] | Callable[[], None]  # commands, or a function
Tasks = dict[str, Task]


def _compile_parts_engine() -> None:
    """Its loop takes the longest to compile, and a command gets to it late."""
    from operators.edges.group import EdgeGroup
    from pipeline.job.memory import tune_memory

    tune_memory()  # the garbage collector would take a tenth of the time
    cache = CacheSettings(capacity="1GB", partial=True)
    EdgeGroup(ModelSettings(), cache, None, time.monotonic).compile()


# The stages run in turn, as each needs the files of the one before. The tasks of a stage run side
# by side, and share the code that they compile.
STAGES: tuple[Tasks, ...] = (
    {
        "the engine for parts": _compile_parts_engine,
        "the model, and the engine for whole videos": (
            f"generate --sizes {SHAPE} -o videos.csv",
            f"run videos.csv --capacity 10 {OPTIONS} -o videos.jsonl",
            f"replay access.log {READING} {WHOLE}",
            f"pin v1 --until +1h {WHOLE}",
            WHOLE_JOB,
            WHOLE_JOB,  # resumes
        ),
        "the log readers": (
            f"replay access.log {READING} --partial --brokers BROKERS",
            f"inspect access.log --video-pattern /vod/([^/]+)/ --line-format '{LINE_FORMAT}'",
            "inspect access.log --partial",
            "inspect access.log --video-pattern ''",
            "inspect requests.jsonl",
            f"generate --parts {MANY_PARTS} -o parts.csv",
            f"run parts.csv --partial --capacity 1GB {OPTIONS} -o parts.jsonl",
        ),
    },
    {
        "pins, shields and --min-uses": (
            "pin v1 --until +1h --brokers BROKERS",
            f"{PARTS_JOB} --partial --min-uses 2 --shield S=A --edge-capacity S=50MB",
            "explain --brokers BROKERS --edge A",
            f"{PARTS_JOB} --parts",  # merges the stretches of each video
        ),
        "the simulators, and training": (
            "train videos.csv --model paper -o model.hrs",
            "run videos.csv --capacity 10 --model paper --init model.hrs -o videos.jsonl",
            f"compare access.log {READING} --partial --min-uses 2 --capacity 20MB --jobs 1",
            "compare videos.csv --capacity 10 --jobs 1",
        ),
    },
)
DEMO_STAGES: tuple[Tasks, ...] = (
    {"the engine for parts": _compile_parts_engine, "the model": ("demo --requests 4000",)},
)


@click.command()
@click.option("--demo", is_flag=True, help="Compile only what `hrs demo` uses.")
def compile(demo: bool) -> None:
    """Compile the model, the log readers and the simulators to machine code.

    Run this once after an install or upgrade, as the user who installed. Otherwise each command
    compiles what it needs when it first runs, and a job's first decision waits for that.
    """
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    from pipeline.kafka.client import embedded_broker

    began, stages = time.monotonic(), DEMO_STAGES if demo else STAGES
    click.echo("Compiling to machine code. The first time, this takes a minute or two.")
    columns = SpinnerColumn(), "{task.description}", TimeElapsedColumn()
    with (
        tempfile.TemporaryDirectory() as folder,
        embedded_broker() as kafka,
        Progress(*columns, transient=True, disable=not sys.stdout.isatty()) as progress,
    ):
        Path(folder, "access.log").write_text(_access_log())
        Path(folder, "requests.jsonl").write_text(JSON_LINE * 60_000)  # over one block
        finished, total = itertools.count(1), sum(map(len, stages))

        def run_task(name: str, task: Task) -> None:
            row = progress.add_task(name)
            if callable(task):
                task()
            else:
                for command in task:
                    _run(shlex.split(command.replace("BROKERS", kafka.brokers or "")), folder)
            progress.remove_task(row)
            print(f"{next(finished)}/{total} {name}", flush=True)  # Rich keeps it above the rows

        with ThreadPoolExecutor(usable_cores()) as pool:
            for stage in stages:
                list(pool.map(run_task, stage, stage.values()))
    click.echo(f"Done in {time.monotonic() - began:.0f} s.")


def _run(arguments: list[str], folder: str) -> None:
    # Without the user's settings, which could name a real broker or state folder.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("HRS_")}
    command = [sys.executable, "-m", "hrs_cache", *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise HrsError(f"`hrs {shlex.join(arguments)}` failed:\n{done.stderr}")


def _access_log() -> str:
    """Return the last three days' viewings, of segments and of byte ranges, in nginx's format."""
    lines, start = [], time.time() - 450 * 600  # a pin is dated now
    for viewer in range(600):
        video = viewer * viewer % 47
        for part in range(1 + viewer % 5):
            when = time.gmtime(start + 450 * viewer + 4 * part)
            name, status = (f"seg-{part}.ts", 200) if video % 4 else ("movie.mp4", 206)
            lines.append(
                f"192.0.2.{viewer % 250} - - [{time.strftime('%d/%b/%Y:%H:%M:%S', when)} +0000] "
                f'"GET /vod/v{video}/{name}?t={viewer} HTTP/1.1" {status} 1048576 "-" "player" '
                f"{'MISS' if viewer % 2 else 'HIT'}"
                f"{f' bytes={part << 20}-' * (status == 206)}\n"
            )
    return "".join(lines)
