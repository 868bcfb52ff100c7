"""Make the stored state that later versions must open: `python -m tests.support.stored_state`.

Run it only for a new format, and keep the older folders.
"""

import shutil
import tempfile
from pathlib import Path

from pipeline.job.checkpoint.store import FORMAT
from tests.support.jobs import run

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = 600
KINDS = {
    "pooled": ["--capacity", 5, "--model", "pooled"],
    "paper": ["--capacity", 5, "--model", "paper"],
    "bytes": ["--capacity", "550MB"],
    "parts": ["--capacity", "20kB", "--parts"],
}


def write_trace(path, rows, parts=False):
    """Write requests by a formula, since a generator's output may change between versions."""
    lines = ["time,video,edge" + ",part,bytes,client" * parts]
    for row in range(rows):
        video, edge = f"v{row * row % 23 + row // 150}", "AB"[row % 3 // 2]
        piece = f",{row % 7}.ts,{1000 + row % 7},c{row % 5}"
        lines.append(f"{1_700_000_000 + 400 * row},{video},{edge}" + piece * parts)
    path.write_text("\n".join(lines) + "\n")


def main():
    with tempfile.TemporaryDirectory() as folder:
        trace, output = Path(folder, "trace.csv"), Path(folder, "decisions.jsonl")
        for kind, settings in KINDS.items():
            write_trace(trace, ROWS, "--parts" in settings)
            state = FIXTURES / f"state-{FORMAT}" / kind
            shutil.rmtree(state, ignore_errors=True)
            run(trace, "--output", output, "--state", state, "--key-groups", 2, *settings)
            (state / "lock").unlink()


if __name__ == "__main__":
    main()
