"""Measure speed and memory on generated traces. By default, all that docs/performance.md gives."""

import argparse
import os
import platform
import subprocess
import tempfile
from pathlib import Path

from benchmarks import hosts
from benchmarks.speed import checkpoints, readers, refits, scaling, sizing, startup, throughput
from pipeline.synthetic.settings import GenerateSettings
from tests.support.jobs import HRS

PAPER_REQUESTS = 15_840_000
DOCUMENTED = {
    "videos": throughput.videos,
    "segments": throughput.segments,
    "processes": readers.processes,
    "checkpoints": checkpoints.usual,
    "parts": checkpoints.parts,
    "sizing": sizing.pairs,
    "disks": sizing.parts,
}
SECTIONS = DOCUMENTED | {
    "peers": throughput.peers,
    "scaling": scaling.measure,
    "limits": readers.limits,
    "large-state": checkpoints.large,
    "hosts": lambda _, folder: hosts.rows(folder),
    "refits": refits.measure,
    "startup": startup.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=PAPER_REQUESTS, help="scales all traces")
    parser.add_argument("--only", choices=SECTIONS, nargs="+", default=list(DOCUMENTED))
    arguments = parser.parse_args()
    shape = GenerateSettings(requests=arguments.requests, videos=20_000, edges=5, days=30)
    subprocess.run([*HRS, "compile"], check=True, capture_output=True)
    print(f"{shape.requests:,} generated requests; {os.cpu_count()} cores, {platform.machine()}")
    for name in arguments.only:
        print(f"\n| {name} | measured | ratio |\n|---|---|---|", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            for row in SECTIONS[name](shape, Path(folder)):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
