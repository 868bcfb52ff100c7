"""Measure the peak memory of `hrs compare --partial` on a long generated trace.

python -m benchmarks.long_trace --rows 600000000
"""

import contextlib
import resource
import subprocess
import sys
import tempfile
import time

import click
import psutil

HRS = [sys.executable, "-m", "pipeline.cli.main"]
LIMIT = 8 * 2**30
SAMPLE_SECONDS = 0.2


@click.command()
@click.option("--rows", default=60_000_000, help="Segment requests.")
@click.option("--edges", default=1, help="More take less memory, as they are played one by one.")
@click.option("--policies", default="hrs,hrs-min-uses", help="As for hrs compare.")
def long_trace(rows: int, edges: int, policies: str) -> None:
    """Exit 1 if all its processes together ever hold more than 8 GiB."""
    shape = f"--parts --requests {rows} --edges {edges} --videos {max(rows // 500, 100)}"
    with tempfile.TemporaryDirectory() as folder:
        trace = f"{folder}/segments.csv"
        subprocess.run([*HRS, "generate", *shape.split(), "-o", trace], check=True)
        before = _processor_seconds()
        flags = ["--partial", "--capacity", "1TB", "--policies", policies]
        process, peak = psutil.Popen([*HRS, "compare", trace, *flags]), 0
        while process.poll() is None:
            peak = max(peak, _memory(process))
            time.sleep(SAMPLE_SECONDS)
    if process.returncode:
        raise click.ClickException("hrs compare failed")
    seconds = _processor_seconds() - before
    click.echo(f"\n{rows:,} rows: {peak / 2**30:.2f} GiB at the peak, {seconds:.0f} CPU seconds")
    sys.exit(peak > LIMIT)


def _memory(process: psutil.Process) -> int:
    """Add up proportional set sizes, which count a page once however many forks share it."""
    total = 0
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            total += member.memory_full_info().pss
    return total


def _processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


if __name__ == "__main__":
    long_trace()
