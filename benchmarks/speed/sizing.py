"""The sizing rule of docs/performance.md, against runs with many pairs and with many parts."""

from msgspec.structs import replace

from benchmarks.speed.checkpoints import REQUESTS_PER_PAIR, run_job, write_parts, write_trace
from benchmarks.speed.common import rate
from pipeline.job.sizing import PAIR_BYTES, PROCESS_BYTES, edge_memory
from pipeline.synthetic.csv_writer import write_csv
from pipeline.synthetic.requests import generate
from tests.support.jobs import bytes_in

REQUESTS_PER_CORE, MANY_EDGES = 100_000, 500
# Cached parts per request at the paper's size, and their edges.
DISKS = (1.6 / 15.84, 1), (4.8 / 15.84, 1), (30 / 15.84, 3)


def pairs(shape, folder):
    count = shape.requests // 3
    write_trace(folder / "deep.csv", count)
    yield checked(folder / "deep.csv", count, 5, count * REQUESTS_PER_PAIR)

    wide = replace(shape, requests=shape.requests // 2, videos=100_000, edges=MANY_EDGES, days=3)
    write_csv(generate(wide), folder / "wide.csv")
    seen = {pair for batch in generate(wide) for pair in zip(batch.video, batch.edge, strict=True)}
    yield checked(folder / "wide.csv", len(seen), MANY_EDGES, wide.requests)


def parts(shape, folder):
    """Each disk fills, and then has a quarter of its contents replaced."""
    before = 0, 0
    for share, edges in DISKS:
        count, state = round(share * shape.requests), folder / f"state-{share}"
        write_parts(folder / "parts.csv", count * 5 // 4, edges)
        capacity = f"{count // edges}MB"
        run = run_job(folder / "parts.csv", "--partial", "--capacity", capacity, "--state", state)
        allowed = PROCESS_BYTES + edges * edge_memory(count // edges, partial=True)
        further = f", {(run.peak - before[1]) / (count - before[0]):.0f} bytes per further part"
        yield (
            f"{count / 1e6:.1f}M parts at {edges}",
            f"{run.peak >> 20:,} MiB{further * any(before)}; {bytes_in(state) >> 20:,} MiB on disk",
            f"the rule allows {allowed >> 20:,} MiB",
        )
        before = count, run.peak


def checked(trace, pairs, edges, requests):
    run = run_job(trace, "--state", trace.with_suffix(""))
    allowed = PROCESS_BYTES + edges * edge_memory(0, partial=False) + PAIR_BYTES * pairs
    return (
        f"{pairs / 1e6:.1f}M pairs at {edges} edges",
        f"{run.peak >> 20:,} MiB, {rate(requests / run.cpu)} per core",
        f"the rule allows {allowed >> 20:,} MiB, and {rate(REQUESTS_PER_CORE)}",
    )
