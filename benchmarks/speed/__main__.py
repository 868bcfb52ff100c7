"""Measure the figures of docs/performance.md, on a generated trace of the paper's size."""

import argparse
import os
import platform
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as `hrs` does; NumPy reads it on import

from benchmarks.speed import checkpoints, readers, refits, scaling, sizing, startup, throughput
from pipeline.traces.settings import GenerateSettings

PAPER_REQUESTS = 15_840_000
SECTIONS = {
    module.__name__.rpartition(".")[2]: module
    for module in (throughput, readers, scaling, checkpoints, sizing, refits, startup)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the requests")
    parser.add_argument("--only", choices=SECTIONS, nargs="+", default=list(SECTIONS))
    arguments = parser.parse_args()
    requests = PAPER_REQUESTS // (10 if arguments.quick else 1)
    shape = GenerateSettings(requests=requests, videos=20_000, edges=5, days=30)
    print(f"{requests:,} generated requests; {os.cpu_count()} cores, {platform.machine()}")
    for name in arguments.only:
        print(f"\n| {name} | measured | ratio |\n|---|---|---|", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            for row in SECTIONS[name].measure(shape, Path(folder)):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
